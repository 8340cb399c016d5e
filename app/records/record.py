"""The Record type, and the cleaning that turns whatever an upstream said into one."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from types import MappingProxyType
from typing import Any

import orjson

from app.core import json_codec
from app.core.text import is_storable, storable
from app.records.json_salvage import Flaw

USER = "user"
GROUP = "group"
ROLE = "role"
RESOURCE_TYPE_PATTERN = r"[a-z][a-z0-9_]{0,63}"

MAX_ID_BYTES = 1000
MAX_RECORD_BYTES = 16 * 1024 * 1024
MAX_DEPTH = 64

# The attribute that holds a set of ids, whose order therefore means nothing.
ID_SET_ATTRIBUTE = {GROUP: "members", ROLE: "members", USER: "groups"}

# From here on, a float no longer tells one whole number from the next.
_FIRST_INEXACT_FLOAT = 2**53
_ATTRIBUTES_START = len(b'{"attributes":')
# Only texts follow it, and within those every quotation mark is escaped.
_AFTER_ATTRIBUTES = b',"displayName":'
_BACKSLASH = ord("\\")
_NO_MEMBERSHIPS: Mapping[str, Any] = MappingProxyType({})


@dataclass(slots=True)
class Record:
    """Made only by `clean_record`, so always storable and hashed.

    It keeps its attributes as text: few are ever read, and parsed ones crowd the CPU's caches.
    """

    external_id: str
    display_name: str
    email: str | None
    attributes_json: bytes
    # Of its attributes, just a group's `members` or a user's `groups`, if it has them.
    membership_attributes: Mapping[str, Any]
    sync_hash: bytes

    def as_json(self) -> dict[str, Any]:
        return {
            "externalId": self.external_id,
            "displayName": self.display_name,
            "email": self.email,
            "attributes": json_codec.loads(self.attributes_json),
        }


@dataclass(frozen=True)
class Rejection:
    index: int
    external_id: str | None
    message: str
    # Without an id: its email, else its name, by which its resource may still be found.
    likeness: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {"index": self.index, "externalId": self.external_id, "message": self.message}


@dataclass
class CleanedRecords:
    records: list[Record] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    duplicates: int = 0


class BadRecord(ValueError):
    """Says why one record cannot be stored."""


def clean_records(raw_records: Iterable[Any], resource_type: str) -> CleanedRecords:
    """One bad record costs one record. Of several with one id, the last wins."""
    cleaned = CleanedRecords()
    by_id: dict[str, Record] = {}
    accepted = 0
    for index, raw in enumerate(raw_records):
        try:
            record = clean_record(raw, resource_type)
        except BadRecord as problem:
            external_id = id_if_usable(raw)
            likeness = None if external_id else _likeness(raw)
            cleaned.rejections.append(Rejection(index, external_id, str(problem), likeness))
        else:
            by_id[record.external_id] = record
            accepted += 1
    cleaned.records = list(by_id.values())
    cleaned.duplicates = accepted - len(by_id)
    return cleaned


def rejected_record(record: Mapping[str, Any], reason: str) -> dict[str, Any]:
    """Stands for a record that is not wholly known. Cleaning rejects it, under its id."""
    known_by = {name: record.get(name) for name in ("externalId", "displayName", "email")}
    return known_by | {"attributes": Flaw(reason)}


def sound_records(records: list[Any]) -> list[dict[str, Any]]:
    """Of an upstream's mapped records, those that are not already bound to be rejected."""
    return [one for one in records if id_if_usable(one) and isinstance(one["attributes"], dict)]


def clean_record(raw: Any, resource_type: str) -> Record:
    if not isinstance(raw, dict):
        raise _unfit(raw, "the record is not an object")
    external_id = clean_external_id(raw.get("externalId"))
    email = _optional_text(raw.get("email"), "email")
    name = _optional_text(raw.get("displayName"), "displayName") or email or external_id
    attributes, memberships = _ordered_attributes(raw.get("attributes"), resource_type)
    fields = {
        "attributes": attributes,
        "displayName": name,
        "email": email,
        "externalId": external_id,
    }
    document = _encode_if_plainly_fine(fields)
    if document is None:
        name, email = storable(name), email and storable(email)
        document = json_codec.canonical(storable_json(fields))
    if len(document) > MAX_RECORD_BYTES:
        raise BadRecord("the record is larger than 16 MB")
    # Cutting is quicker than encoding again, and orjson's own result holds on to 4 KB.
    attributes_json = document[_ATTRIBUTES_START : document.rindex(_AFTER_ATTRIBUTES)]
    return Record(external_id, name, email, attributes_json, memberships, sha256(document).digest())


def clean_external_id(value: Any) -> str:
    text = value if type(value) is str else _digits(value)
    if not text:
        raise BadRecord("externalId is missing")
    if not is_storable(text):
        raise BadRecord("externalId holds a NUL or a lone surrogate")
    if len(text.encode()) > MAX_ID_BYTES:
        raise BadRecord("externalId is longer than 1,000 bytes")
    return text


def usable_id(value: Any) -> str | None:
    try:
        return clean_external_id(value)
    except BadRecord:
        return None


def id_if_usable(raw: Any) -> str | None:
    return usable_id(raw.get("externalId")) if isinstance(raw, dict) else None


def is_resource_type(text: str) -> bool:
    return re.fullmatch(RESOURCE_TYPE_PATTERN, text) is not None


def storable_json(value: Any, depth: int = 1) -> Any:
    """A copy that PostgreSQL can hold. `depth` is the level at which the value stands."""
    if isinstance(value, str):
        return storable(value)
    if isinstance(value, Flaw):
        raise BadRecord(value.reason)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if not isinstance(value, dict | list):
        return value
    if depth > MAX_DEPTH:
        raise BadRecord(f"the record is nested more than {MAX_DEPTH} levels deep")
    if isinstance(value, list):
        return [storable_json(item, depth + 1) for item in value]
    return {storable(key): storable_json(item, depth + 1) for key, item in value.items()}


def listed_ids(attributes: Mapping[str, Any], name: str) -> set[str]:
    """The usable external ids in `attributes.members` or `attributes.groups`."""
    items = attributes.get(name)
    if not isinstance(items, list):
        return set()
    return {
        item for item in items if isinstance(item, str) and 0 < len(item.encode()) <= MAX_ID_BYTES
    }


def _digits(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, Flaw):
        raise BadRecord(f"externalId cannot be read: {value.reason}")
    is_exact = type(value) is float and value.is_integer() and abs(value) < _FIRST_INEXACT_FLOAT
    if type(value) is int or is_exact:
        return str(int(value))
    raise BadRecord("externalId must be text or a whole number")


def _unfit(value: Any, usual_reason: str) -> BadRecord:
    return BadRecord(value.reason if isinstance(value, Flaw) else usual_reason)


def _likeness(raw: Any) -> str | None:
    for text in (raw.get("email"), raw.get("displayName")) if isinstance(raw, dict) else ():
        if type(text) is str and 0 < len(text) <= MAX_ID_BYTES:
            return storable(text)
    return None


def _optional_text(value: Any, name: str) -> str | None:
    if type(value) is str:
        return value or None
    if value is None:
        return None
    if type(value) in (int, float):
        return str(value)
    raise _unfit(value, f"{name} must be text")


def _ordered_attributes(
    attributes: Any, resource_type: str
) -> tuple[dict[str, Any], Mapping[str, Any]]:
    """All of them, and the set of ids among them."""
    if attributes is None:
        return {}, _NO_MEMBERSHIPS
    if not isinstance(attributes, dict):
        raise _unfit(attributes, "attributes must be an object")
    id_set = ID_SET_ATTRIBUTE.get(resource_type)
    if id_set is None or not isinstance(attributes.get(id_set), list):
        return attributes, _NO_MEMBERSHIPS
    memberships = {id_set: _in_fixed_order(attributes[id_set])}
    return attributes | memberships, memberships


def _encode_if_plainly_fine(fields: dict[str, Any]) -> bytes | None:
    """Spares nearly every record the walk through its values."""
    try:
        encoded = orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)
    except orjson.JSONEncodeError:
        return None
    if _BACKSLASH in encoded and b"\\u0000" in encoded:
        return None
    # No value is nested more deeply than it has opening brackets. This beats `count` twofold.
    brackets = len(encoded) - len(encoded.replace(b"{", b"").replace(b"[", b""))
    return encoded if brackets <= MAX_DEPTH else None


def _in_fixed_order(items: list[Any]) -> list[Any]:
    if all(type(item) in (str, int) for item in items):
        return sorted({storable(str(item)) for item in items})
    return sorted(storable_json(items, depth=3), key=json_codec.canonical)
