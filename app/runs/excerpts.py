"""What is kept of a captured page: its records as they came, up to a limit."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from app.records import json_salvage
from app.records.shaper import Shaper
from app.runs.models import Cut

MAX_CAPTURE_BYTES = 2_000_000
MAX_CAPTURED_RECORD_BYTES = 100_000
# Of a page's limit, this much is reserved for the rejected records beyond its first ones.
_MOST_LATER_RECORDS = 100
_BYTES_PER_LATER_RECORD = 5000

_KNOWN_BY = ("externalId", "displayName", "email")
# A record that is too large keeps this many items of each list, whichever fits first.
_ITEMS_KEPT = (100, 10, 1)
_FIELDS_PER_ITEM = 10
_DEEPEST = 8
# An id that can be used is no longer.
_LONGEST_TEXT = 1000


@dataclass(frozen=True)
class Excerpt:
    # How many the page held, kept or not.
    record_count: int
    size_bytes: int
    compressed: bytes
    cut: Cut | None


def excerpt_of(records: Sequence[Any], rejected_places: Sequence[int], shaper: Shaper) -> Excerpt:
    texts: list[bytes] = []
    shortened: list[int] = []
    # Each text is followed by a comma or the closing bracket.
    room = MAX_CAPTURE_BYTES - len(b"[")

    def encoded(raw: Any, most_bytes: int = MAX_CAPTURED_RECORD_BYTES) -> tuple[bytes, bool]:
        text, is_whole = _text_of(shaper.screen(raw), most_bytes)
        return shaper.redact(text), is_whole

    def keep(place: int, text: bytes, is_whole: bool, reserved: int = 0) -> bool:
        nonlocal room
        if len(text) >= room - reserved:
            return False
        room -= len(text) + 1
        texts.append(text)
        shortened.extend(() if is_whole else [place])
        return True

    to_come = len(rejected_places)
    # With `map`, no variable keeps one large record while the next is parsed.
    for place, (text, is_whole) in enumerate(map(encoded, records)):
        to_come -= to_come and rejected_places[-to_come] == place
        reserved = min(to_come, _MOST_LATER_RECORDS) * (_BYTES_PER_LATER_RECORD + 1)
        if not keep(place, text, is_whole, reserved):
            break
    first = len(texts)
    beyond = islice((place for place in rejected_places if place >= first), _MOST_LATER_RECORDS)
    later = [at for at in beyond if keep(at, *encoded(records[at], _BYTES_PER_LATER_RECORD))]
    is_cut = shortened or first < len(records)
    document = b"[%b]" % b",".join(texts)
    cut = Cut(first=first, later=later, shortened=shortened) if is_cut else None
    return Excerpt(len(records), len(document), compress(document), cut)


def compress(document: bytes) -> bytes:
    return zlib.compress(document, level=1)


def _text_of(record: Any, most_bytes: int) -> tuple[bytes, bool]:
    """Its JSON, and whether that is whole. It keeps the fields by which an erasure finds it."""
    text = json_salvage.dumps(record)
    if len(text) <= most_bytes:
        return text, True
    note = f"[left out: {len(text):,} bytes]"
    if not isinstance(record, dict):
        return json_salvage.dumps(note), False
    known_by = {name: _if_short(record[name]) for name in _KNOWN_BY if name in record}
    for most_items in _ITEMS_KEPT:
        text = json_salvage.dumps(_shortened(record, most_items) | known_by)
        if len(text) <= most_bytes:
            return text, False
    return json_salvage.dumps(known_by | {"attributes": note}), False


def _if_short(value: Any) -> Any:
    is_short = len(json_salvage.dumps(value)) <= _LONGEST_TEXT
    return value if is_short else _shortened(value, 1, _DEEPEST)


def _shortened(value: Any, most_items: int, depth: int = 0) -> Any:
    if isinstance(value, str) and len(value) > _LONGEST_TEXT:
        # None of it stays: the part of a secret before the cut could not be masked.
        return f"[left out: a text of {len(value):,} characters]"
    if not value or not isinstance(value, dict | list):
        return value
    if depth == _DEEPEST:
        return "[left out: a list or an object]"
    if isinstance(value, list):
        items = [_shortened(item, most_items, depth + 1) for item in value[:most_items]]
        lost = len(value) - len(items)
        return [*items, f"[left out: {lost:,} more]"] if lost else items
    kept = islice(value.items(), most_items * _FIELDS_PER_ITEM)
    fields = {name: _shortened(item, most_items, depth + 1) for name, item in kept}
    lost = len(value) - len(fields)
    return fields | {"…": f"[left out: {lost:,} more]"} if lost else fields
