"""A request's body that carries records, of which a bad one must not spoil the rest.

A heavy body is never parsed whole. Its items stay texts, and are judged and parsed one by one.
"""

import json
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypedDict

import msgspec

from app.core.errors import Invalid, TooLarge, Unreadable
from app.core.turns import give_way
from app.records import json_salvage
from app.records.json_cutting import Cutter, parse_part
from app.records.json_salvage import Flaw
from app.records.json_size import has_more_bytes, has_more_values
from app.records.record import MAX_RECORD_BYTES, MAX_RECORD_VALUES

# Up to here, a text costs little enough to be parsed at once.
LIGHT_BYTES = 4 * 1024 * 1024
LIGHT_VALUES = 250_000

_MAX_FIELDS = 1000
_OUTLINED_FIELDS = 250
_OUTLINE_DECODER = msgspec.json.Decoder(dict[str, msgspec.Raw])
_NULL = msgspec.Raw(b"null")
# Those by which a record or a product is known, even if it is rejected.
_NAMING = ("externalId", "external_id", "id", "displayName", "title", "name", "email")
_LONGEST_NAMING = 8192
_NAMING_DECODER = msgspec.json.Decoder(
    TypedDict("naming", dict.fromkeys(_NAMING, msgspec.Raw), total=False)  # type: ignore[operator]
)


@dataclass(frozen=True)
class ItemTexts:
    """A heavy body's items. Each is parsed when its turn comes, and emptied when that is over."""

    texts: Sequence[memoryview]

    def __len__(self) -> int:
        return len(self.texts)

    def outlines(self) -> Iterator[Any]:
        """Each item's first fields, with values of which only null is sure to be parsed.

        Raises Unreadable, as the whole body would have, if an item lacks the structure of JSON.
        """
        for text in self.texts:
            give_way()
            item = None if _excess_of(text) else _outline_of(text)
            yield dict(islice(item.items(), _OUTLINED_FIELDS)) if isinstance(item, dict) else None

    def __iter__(self) -> Iterator[Any]:
        for text in self.texts:
            excess = _excess_of(text)
            item = Oversized(text, excess) if excess else _parsed(text)
            yield item
            # The caller's variable would keep it while the next one is parsed.
            if isinstance(item, dict | list):
                item.clear()


class Oversized(Flaw):
    """Stands for an item that is too large to parse."""

    def __init__(self, text: memoryview, reason: str) -> None:
        super().__init__(reason)
        self._text = text

    def naming_fields(self) -> dict[str, Any]:
        """So that it can be rejected by its id, and its resource does not pass for absent."""
        try:
            texts = _NAMING_DECODER.decode(self._text)
        except (ValueError, RecursionError):
            texts = self._first_fields()
        fields = {}
        for name in texts.keys() & _NAMING:
            with suppress(ValueError):
                text = memoryview(texts[name])
                fields[name] = parse_part(text) if len(text) <= _LONGEST_NAMING else self
        return fields

    def _first_fields(self) -> dict[str, memoryview]:
        """Slower than msgspec, but it gets past damage."""
        cutter, texts = Cutter(bytes(self._text)), {}
        with suppress(ValueError):
            for name in islice(cutter.fields(), _MAX_FIELDS):
                texts[name] = cutter.value()
        return texts


def is_heavy(text: bytes) -> bool:
    return len(text) > LIGHT_BYTES or has_more_values(text, LIGHT_VALUES)


def parse_envelope(body: bytes) -> Any:
    """A value that cannot be read is a `Flaw`, which validation or the shaper refuses by name."""
    try:
        document = json_salvage.loads(body)
    except ValueError as problem:
        raise _not_json(problem) from None
    # The field might have been any, such as the one that says when an event occurred.
    if json_salvage.has_lost_a_name(document):
        raise _not_json("the name of a field cannot be read.")
    return document


def parse_batch(body: bytes, item_fields: Container[str], max_items: int) -> Any:
    """Like `parse_envelope`. In a heavy body, each list among `item_fields` becomes `ItemTexts`."""
    if not is_heavy(body):
        return parse_envelope(body)
    try:
        rest, lists = _without_items(_as_utf_8(body), item_fields, max_items)
    except ValueError as problem:
        raise _not_json(problem) from None
    return parse_envelope(rest) | lists


def _without_items(
    body: bytes, item_fields: Container[str], max_items: int
) -> tuple[bytes, dict[str, ItemTexts]]:
    lists: dict[str, ItemTexts] = {}
    cutter, rest, copied = Cutter(body), b"", 0
    if not cutter.is_at(b"{"):
        raise Invalid.field("body", "must be an object")
    for count, name in enumerate(cutter.fields(), 1):
        if count > _MAX_FIELDS:
            raise TooLarge(f"The body has more than {_MAX_FIELDS:,} fields.")
        if name in lists:
            raise Invalid.field(name, "must be given only once")
        if name in item_fields and cutter.is_at(b"["):
            rest += body[copied : cutter.position] + b"[]"
            texts = [cutter.value() for _ in islice(cutter.items(), max_items + 1)]
            if len(texts) > max_items:
                raise Invalid.field(name, f"must be a list of 1 to {max_items} items, not more")
            lists[name], copied = ItemTexts(texts), cutter.position
        else:
            cutter.value()
    end = cutter.position
    cutter.require_end()
    if is_heavy(rest := rest + body[copied:end]):
        raise TooLarge(f"Beside its items, the body holds over 4 MB or {LIGHT_VALUES:,} values.")
    return rest, lists


def _as_utf_8(body: bytes) -> bytes:
    encoding = json.detect_encoding(body)
    if encoding.startswith("utf-8"):
        return body.removeprefix(b"\xef\xbb\xbf")
    return body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")


def _excess_of(text: memoryview) -> str | None:
    if has_more_bytes(text, MAX_RECORD_BYTES):
        return "the record is larger than 16 MB"
    if has_more_values(text, MAX_RECORD_VALUES):
        return f"the record holds more than {MAX_RECORD_VALUES:,} values"
    return None


def _outline_of(text: memoryview) -> Any:
    try:
        fields = _OUTLINE_DECODER.decode(text)
    except (ValueError, RecursionError):
        # It is no object, or may be salvaged.
        return _parsed(text)
    return {name: None if value == _NULL else value for name, value in fields.items()}


def _parsed(text: memoryview) -> Any:
    try:
        return parse_part(text)
    except ValueError as problem:
        raise _not_json(f"in one of its items, {problem}") from None


def _not_json(problem: object) -> Unreadable:
    return Unreadable(f"The body is not valid JSON: {problem}")
