"""Judges a large JSON reply before it is parsed, and splits it into parts that need not be.

Parsed, a text takes several times its size, and up to forty times if its values are tiny.
"""

import re
from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import Any

import msgspec

from app.records.json_size import has_more_values, without_escaped_quotes
from app.records.record import MAX_RECORD_VALUES
from app.upstreams.errors import PermanentUpstreamError

# Up to here, a text is parsed without a look at what it holds.
LIGHT_BYTES = 2 * 1024 * 1024
# A list of members may be as long as a record can hold.
MAX_ITEMS = MAX_RECORD_VALUES
MAX_FIELDS = 400_000
# Real directories take 8 bytes or more for a value, with its share of the punctuation. So a text
# may hold this many values if it is long enough for them, and fewer if they are tiny.
_MOST_VALUES, _MOST_TINY_VALUES = 8_000_000, 1_500_000
_TINY_BYTES = 4
TOO_HEAVY = (
    f"holds more than {_MOST_VALUES:,} values, or more than {_MOST_TINY_VALUES:,} that average "
    f"under {_TINY_BYTES} bytes"
)

_FILLER = "\x7f"
_MENDED = bytes.maketrans(bytes(range(32)) + b"\\", b" " * 32 + _FILLER.encode())

Outline = dict[str, msgspec.Raw] | list[msgspec.Raw]
_OUTLINE = msgspec.json.Decoder(Outline)


class ReplyTooLarge(PermanentUpstreamError):
    cause = "reply_too_large"


class _Name(str):
    """A type that msgspec does not know, so that it asks a hook to make each."""


def is_too_heavy(text: bytes | msgspec.Raw) -> bool:
    """Whether it must not be parsed. `TOO_HEAVY` says why."""
    most = min(max(len(text) // _TINY_BYTES, _MOST_TINY_VALUES), _MOST_VALUES)
    return len(text) > LIGHT_BYTES and has_more_values(memoryview(text), most)


def outline_of(document: bytes | bytearray | msgspec.Raw) -> Outline:
    """Splits a JSON object or array into its values, which are checked but not parsed."""
    if len(document) > LIGHT_BYTES:
        text = memoryview(document)
        if re.match(rb"\s*+\{", text):
            return _limited_fields(text)
        if re.match(rb"\s*+\[", text):
            _refuse_too_many_items(text)
    outline: Outline = _OUTLINE.decode(document)
    return outline


def outlines_along(document: bytes | msgspec.Raw, path: Sequence[str]) -> list[Outline]:
    """The outline of a large document, and of each value on the path. Raises ValueError.

    Values that `json_salvage` can stand in for do not stop it, as they would stop msgspec.
    """
    try:
        return descend(outline_of(document), path)
    except msgspec.DecodeError:
        pass
    mended = bytearray(_mended(bytes(document)))
    outlines = descend(outline_of(mended), path)
    if any(_FILLER in name for one in outlines if isinstance(one, dict) for name in one):
        raise ValueError("a field's name cannot be read")
    # The outlines are views of these bytes, so they now show the true texts.
    memoryview(mended)[:] = document
    return outlines


def descend(outline: Outline, path: Sequence[str]) -> list[Outline]:
    """This outline, and that of each value on the path. Raises ValueError."""
    if not path:
        return [outline]
    if not isinstance(outline, dict) or path[0] not in outline:
        raise ValueError("the path leads nowhere")
    return [outline, *descend(outline_of(outline[path[0]]), path[1:])]


def _mended(document: bytes) -> bytes:
    """Of the same length and structure, with no escape, control character, NaN or Infinity."""
    document = without_escaped_quotes(document).translate(_MENDED)
    document = document.replace(b"NaN", b"111")
    return document.replace(b"Infinity", b"11111111")


def _limited_fields(text: memoryview) -> dict[str, msgspec.Raw]:
    """msgspec has no limit that stops it early, but a hook's error does."""
    names = count(1)

    def counted(_type: type, name: str) -> _Name:
        if next(names) > MAX_FIELDS:
            raise ReplyTooLarge(f"A reply holds more than {MAX_FIELDS:,} fields in one object.")
        return _Name(name)

    fields = msgspec.json.decode(text, type=dict[_Name, msgspec.Raw], dec_hook=counted)
    return {str(name): value for name, value in fields.items()}


def _refuse_too_many_items(text: memoryview) -> None:
    """Reads the list as a tuple of the greatest length, at whose end msgspec stops."""
    # Seldom, which spares most workers the 30 MB that such a decoder takes.
    if not has_more_values(text, MAX_ITEMS):
        return
    end = len(text)
    while (last := bytes(text[max(0, end - 4096) : end])).isspace():
        end -= len(last)
    try:
        # Without its closing bracket, so that a shorter list fails as cut off instead.
        _longest_list().decode(text[: end - len(last) + len(last.rstrip()) - 1])
    except msgspec.ValidationError:
        raise ReplyTooLarge(
            f"A reply holds more than {MAX_ITEMS:,} items in one list. Lower the page size."
        ) from None
    except msgspec.DecodeError:
        return


@cache
def _longest_list() -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(tuple.__class_getitem__((msgspec.Raw,) * MAX_ITEMS))
