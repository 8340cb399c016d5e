"""What the copy and the rules both read from a resource, as the feed gives it."""

import re
from datetime import datetime
from typing import Any

from syncstead_client.transport import Json

_FIRST_INEXACT_FLOAT = 2**53
_ONE_WORD = re.compile("[^a-z]*([a-z]+)[^a-z]*")


def as_id(value: Any) -> str | None:
    """Ids are text, and a whole number stands for its digits. A browser cannot tell 7.0 from 7."""
    if type(value) is float and value.is_integer() and abs(value) < _FIRST_INEXACT_FLOAT:
        value = int(value)
    return str(value) if type(value) in (str, int) else None


def user_id_of(entity: Json) -> str | None:
    return as_id(entity["attributes"].get("userId"))


def is_live(entity: Json) -> bool:
    return entity["staleSince"] is None


def is_active(entity: Json) -> bool:
    return is_live(entity) and str(entity["attributes"].get("status")).lower() == "active"


def has_denying_status(entity: Json, *words: str) -> bool:
    """Whatever is no letter may surround the word, so that no stray character lifts a denial."""
    status = entity["attributes"].get("status")
    found = isinstance(status, str) and _ONE_WORD.fullmatch(status.lower())
    return bool(found and found[1] in words)


def list_in(entity: Json, attribute: str) -> list[Any]:
    value = entity["attributes"].get(attribute)
    return value if isinstance(value, list) else []


def updated_at(entity: Json) -> datetime:
    return datetime.fromisoformat(entity["updatedAt"])
