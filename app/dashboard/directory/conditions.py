"""The filter builder's rows, and the filter that they stand for."""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from app.mirror.read.queries.filter_grammar import ACTIVE, is_standard, parse_filter
from app.records.attribute_paths import Path
from app.records.fields import field_name, parse_field

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]{1,100})?")
_ORDERING = ("gt", "ge", "lt", "le")
_BOOLEANS = ("true", "false")
# A place in a text that nobody typed would only confuse.
_PLACE = re.compile(r"^at character \d+: ")


class Operator(NamedTuple):
    words: str
    template: str
    takes_numbers: bool = False
    takes_booleans: bool = False

    @property
    def takes_value(self) -> bool:
        return "{value}" in self.template


OPERATORS = {
    "eq": Operator("is", "{field} eq {value}", True, True),
    # `ne` would match a list that holds the value beside others.
    "ne": Operator("is not", "not ({field} eq {value})", True, True),
    "co": Operator("contains", "{field} co {value}"),
    "nc": Operator("does not contain", "not ({field} co {value})"),
    "sw": Operator("starts with", "{field} sw {value}"),
    "ew": Operator("ends with", "{field} ew {value}"),
    "gt": Operator("is more than, or after", "{field} gt {value}", True),
    "ge": Operator("is at least", "{field} ge {value}", True),
    "lt": Operator("is less than, or before", "{field} lt {value}", True),
    "le": Operator("is at most", "{field} le {value}", True),
    "pr": Operator("has a value", "{field} pr"),
    "np": Operator("has no value", "not ({field} pr)"),
}


class Condition(NamedTuple):
    field: str = ""
    operator: str = "eq"
    value: str = ""

    @property
    def is_blank(self) -> bool:
        return not (self.field or self.value)

    @property
    def is_complete(self) -> bool:
        known = OPERATORS.get(self.operator)
        return bool(self.field and (self.value or not (known and known.takes_value)))

    @property
    def ordered_as(self) -> str | None:
        """`number` or `text`, where the value's look alone decides which is the greater."""
        if self.operator not in _ORDERING or not self.is_complete:
            return None
        if not _is_of_any_kind(parse_field(self.field)):
            return None
        return "number" if _NUMBER.fullmatch(self.value) else "text"

    def as_filter(self) -> str:
        """Raises ValueError, with words for people."""
        if self.operator not in OPERATORS:
            raise ValueError("choose an operator")
        operator, path = OPERATORS[self.operator], parse_field(self.field)
        text = operator.template.format(field=field_name(path), value=self._literal(path, operator))
        try:
            parse_filter(text)
        except ValueError as problem:
            raise ValueError(_PLACE.sub("", str(problem))) from None
        return text

    def _literal(self, path: Path, operator: Operator) -> str:
        """A bare number or boolean also matches the same as text, so it misses nothing."""
        is_of_any_kind = _is_of_any_kind(path)
        is_boolean = operator.takes_booleans and self.value.lower() in _BOOLEANS
        if is_boolean and (is_of_any_kind or path == ACTIVE):
            return self.value.lower()
        if is_of_any_kind and operator.takes_numbers and _NUMBER.fullmatch(self.value):
            return self.value
        return json.dumps(self.value, ensure_ascii=False)


def _is_of_any_kind(path: Path) -> bool:
    return len(path) > 1 and not is_standard(path)


def combined(rows: Sequence[str], matches_any: bool, written: str) -> str:
    """The rows' filters, and the one that was written out, which must hold as well."""
    built = (" or " if matches_any else " and ").join(rows)
    if not (built and written):
        return built or written
    return f"({built}) and ({written})" if matches_any else f"{built} and ({written})"
