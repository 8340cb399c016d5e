"""Whom an erasure is about, and how to take them out of a message."""

import re
from functools import cached_property
from urllib.parse import quote, quote_plus

from pydantic import BaseModel

from app.collections.warnings import shortened
from app.core.secrets import seal, unseal
from app.records.shaper import ERASED

# A number or a word this short may stand in a message for other reasons: "3 records", "line 3".
_AMBIGUOUS = re.compile(r"\d{1,5}|[^\W\d]{1,11}")
_ANYWHERE = r"(?<![^\W_])(?<!\w[-.@]){}(?![^\W_]|[-.@]\w)"
# In an address, in quotes, or among the examples of a warning.
_SET_APART = r"""(?<=[/="']){0}(?![\w-])|(?:(?<=\()|(?<=, )|(?<= in )){0}(?=\)|, | and \d| in )"""


class Subject(BaseModel):
    external_id: str
    # Every display name and email that the record is known to have had.
    names: set[str]

    @classmethod
    def opened(cls, sealed: bytes | None) -> "Subject":
        return cls.model_validate_json(unseal(sealed or b""))

    def sealed(self) -> bytes:
        return seal(self.model_dump_json())

    def erased_from(self, message: str) -> str:
        return self._mentions.sub(ERASED, message)

    @cached_property
    def _mentions(self) -> re.Pattern[str]:
        id_ = self.external_id
        spellings = {id_, quote(id_, safe=""), quote_plus(id_), *self.names}
        spellings |= {shortened(text) for text in spellings}
        patterns = [
            (_SET_APART if _AMBIGUOUS.fullmatch(text) else _ANYWHERE).format(re.escape(text))
            for text in sorted(filter(str.strip, spellings), key=len, reverse=True)
        ]
        return re.compile("|".join([re.escape(ERASED), *patterns]))
