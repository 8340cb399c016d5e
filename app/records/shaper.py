"""The one entrance: whatever an upstream or a source says becomes a `Record` here."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from types import MappingProxyType
from typing import Any

import orjson

from app.core import json_codec
from app.core.text import storable
from app.records.attribute_rules import AttributeRules
from app.records.hidden_members import MEMBERS_HIDDEN
from app.records.json_salvage import Flaw
from app.records.json_size import has_more_values
from app.records.member_types import MEMBER_TYPES
from app.records.profiles.mapping import ProfileMapping
from app.records.profiles.profiler import Profiler
from app.records.profiles.standard import StandardProfile
from app.records.record import (
    ID_SET_ATTRIBUTE,
    MAX_DEPTH,
    MAX_ID_BYTES,
    MAX_RECORD_BYTES,
    MAX_RECORD_VALUES,
    AmbiguousRecord,
    BadRecord,
    Profile,
    Record,
    Rejection,
    ShapedRecords,
    clean_external_id,
    id_if_usable,
    storable_json,
)
from app.records.suppressed import SuppressedIds

_ATTRIBUTES_START = len(b'{"attributes":')
# Its last occurrence ends the attributes: the later values are strings, whose quotes are escaped.
_AFTER_ATTRIBUTES = b',"displayName":'
_BACKSLASH = ord("\\")
_NO_MEMBERSHIPS: Mapping[str, Any] = MappingProxyType({})
# Masking a shorter secret would garble every record that happens to contain its letters.
_SHORTEST_MASKED = 6
_TEXT_FIELDS = ("externalId", "displayName", "email")
# What stands in a raw page for a suppressed record, and for a part that the rules cannot judge.
ERASED = "[erased]"
_LEFT_OUT = "[left out under the attribute rules]"


@dataclass(frozen=True)
class Shaper:
    """Applies a collection's attribute rules to raw records, then cleans and hashes them.

    Get one from `configs.shaper_for`.
    """

    resource_type: str
    # The revisions of the connector's settings and the collection's rules that it was built under.
    settings_basis: str = ""
    # The connector's own secrets, which an upstream may echo in a record.
    secrets: Sequence[str] = field(default=(), repr=False)
    rules: AttributeRules = field(default_factory=AttributeRules)
    suppressed: SuppressedIds = field(default_factory=SuppressedIds)
    # As in `Profiler`.
    standard: StandardProfile = field(default_factory=StandardProfile)
    mapping: ProfileMapping = field(default_factory=ProfileMapping)
    id_column: str | None = None

    @cached_property
    def _derive(self) -> Callable[[Record], Profile]:
        return Profiler(self.resource_type, self.standard, self.mapping, self.id_column).derive

    @cached_property
    def _has_rules(self) -> bool:
        return bool(self.rules)

    def shape(self, raw_records: Iterable[Any]) -> ShapedRecords:
        """A bad record is rejected alone. Of several with one id, the last wins."""
        by_id: dict[str, Record] = {}
        rejections = []
        accepted = suppressed = 0
        any_is_suppressed = bool(self.suppressed)
        for index, raw in enumerate(raw_records):
            if any_is_suppressed and id_if_usable(raw) in self.suppressed:
                suppressed += 1
                continue
            try:
                record = self.shape_one(raw)
            except BadRecord as problem:
                external_id = id_if_usable(raw)
                likeness = None if external_id else _likeness(raw)
                rejections.append(Rejection(index, external_id, str(problem), likeness))
            else:
                by_id[record.external_id] = record
                accepted += 1
        return ShapedRecords(list(by_id.values()), rejections, accepted - len(by_id), suppressed)

    def shape_one(self, raw: Any) -> Record:
        """Raises BadRecord."""
        if not isinstance(raw, dict):
            raise _unfit(raw, "the record is not an object")
        external_id = clean_external_id(raw.get("externalId"))
        email = _optional_text(raw.get("email"), "email")
        name = _optional_text(raw.get("displayName"), "displayName") or email or external_id
        attributes = raw.get("attributes")
        if self._has_rules and isinstance(attributes, dict):
            attributes = self.rules.apply(attributes)
        attributes, memberships = _ordered_attributes(attributes, self.resource_type)
        fields = {
            "attributes": attributes,
            "displayName": name,
            "email": email,
            "externalId": external_id,
        }
        document = _encode_if_storable(fields)
        if document is None:
            name, email = storable(name), email and storable(email)
            document = json_codec.canonical(storable_json(fields))
        if len(document) > MAX_RECORD_BYTES:
            raise BadRecord("the record is larger than 16 MB")
        # Slicing is quicker than encoding again, and each result of orjson occupies at least 4 KB.
        attributes_json = document[_ATTRIBUTES_START : document.rindex(_AFTER_ATTRIBUTES)]
        sync_hash = sha256(document).digest()
        ambiguous = raw if type(raw) is AmbiguousRecord else None
        return Record(
            external_id,
            name,
            email,
            attributes_json,
            memberships,
            sync_hash,
            self._derive,
            ambiguous,
        )

    def keeping(self, record: Record, stored: Mapping[str, Any]) -> Record:
        """Where the upstream offers several values, the one that its resource has stays."""
        return self.shape_one(record.ambiguous.keeping(stored)) if record.ambiguous else record

    @property
    def withholds(self) -> bool:
        """Whether there is anything that raw records must not bring into a store."""
        return bool(self.rules or self.suppressed)

    def screen(self, raw: Any) -> Any:
        """A record that is kept or shown raw, without what is suppressed or excluded.

        Rules know only attributes, so whatever else might hold an excluded value goes too.
        """
        if raw == ERASED or id_if_usable(raw) in self.suppressed:
            return ERASED
        if not self.rules:
            return raw
        if not isinstance(raw, dict):
            return raw if raw is None or isinstance(raw, Flaw) else _LEFT_OUT
        kept = {name: _if_plain(raw[name]) for name in _TEXT_FIELDS if name in raw}
        attributes = raw.get("attributes")
        if isinstance(attributes, dict):
            try:
                return kept | {"attributes": self.rules.apply(attributes)}
            except BadRecord:
                pass
        is_empty = attributes is None or isinstance(attributes, Flaw)
        return kept | {"attributes": attributes if is_empty else _LEFT_OUT}

    def redact(self, document: bytes) -> bytes:
        """Masks the secrets in JSON that is stored with its records still raw."""
        for secret in self.secrets:
            # Other than ASCII, it may be escaped in ways that only parsing can undo.
            may_occur = json_codec.dumps(secret)[1:-1] in document or not secret.isascii()
            if len(secret) >= _SHORTEST_MASKED and may_occur:
                document = json_codec.dumps(_without(json_codec.loads(document), secret))
        return document


def _unfit(value: Any, usual_reason: str) -> BadRecord:
    return BadRecord(value.reason if isinstance(value, Flaw) else usual_reason)


def _if_plain(value: Any) -> Any:
    return _LEFT_OUT if isinstance(value, dict | list) else value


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
    """The attributes with their set of member or group ids sorted, and that set by itself."""
    if attributes is None:
        return {}, _NO_MEMBERSHIPS
    if not isinstance(attributes, dict):
        raise _unfit(attributes, "attributes must be an object")
    id_set = ID_SET_ATTRIBUTE.get(resource_type)
    memberships = _NO_MEMBERSHIPS
    if id_set == "members" and isinstance(advice := attributes.get(MEMBERS_HIDDEN), str):
        memberships = {MEMBERS_HIDDEN: storable(advice)}
    if id_set is None or not isinstance(attributes.get(id_set), list):
        return attributes, memberships
    memberships = {**memberships, id_set: _in_fixed_order(attributes[id_set])}
    if id_set == "members" and MEMBER_TYPES in attributes:
        memberships[MEMBER_TYPES] = storable_json(attributes[MEMBER_TYPES], depth=3)
    return {**attributes, **memberships}, memberships


def _encode_if_storable(fields: dict[str, Any]) -> bytes | None:
    """The quick way, for nearly every record. None if its values have to be checked one by one."""
    try:
        encoded = orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)
    except orjson.JSONEncodeError:
        return None
    if len(encoded) > MAX_RECORD_VALUES and has_more_values(encoded, MAX_RECORD_VALUES):
        raise BadRecord(f"the record holds more than {MAX_RECORD_VALUES:,} values")
    if _BACKSLASH in encoded and b"\\u0000" in encoded:
        return None
    # No value is nested more deeply than it has opening brackets. `count` takes twice as long.
    brackets = len(encoded) - len(encoded.replace(b"{", b"").replace(b"[", b""))
    return encoded if brackets <= MAX_DEPTH or not _is_too_deep(fields) else None


def _is_too_deep(fields: dict[str, Any]) -> bool:
    """Spares a record of many lists or objects the copy that `storable_json` would make."""
    level: list[Any] = [fields]
    for _ in range(MAX_DEPTH):
        level = [
            inner
            for outer in level
            for inner in (outer.values() if isinstance(outer, dict) else outer)
            if isinstance(inner, (dict, list))
        ]
        if not level:
            return False
    return True


def _in_fixed_order(items: list[Any]) -> list[Any]:
    if all(type(item) in (str, int) for item in items):
        return sorted({storable(str(item)) for item in items})
    return sorted(storable_json(items, depth=3), key=json_codec.canonical)


def _without(value: Any, secret: str) -> Any:
    if isinstance(value, str):
        return value.replace(secret, "[secret]")
    if isinstance(value, list):
        return [_without(item, secret) for item in value]
    if isinstance(value, dict):
        return {_without(key, secret): _without(item, secret) for key, item in value.items()}
    return value
