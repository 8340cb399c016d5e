"""JSON in which some values cannot be read, parsed so that all the others can.

A `Flaw` stands in for each such value. No JSON encoder takes one, so it cannot be stored by
mistake, and whatever holds it can be rejected alone.
"""

import json
import re
import sys
from collections.abc import Iterator
from typing import Any

import orjson

from app.core import json_codec
from app.core.turns import give_way
from app.records.json_size import count_values

# Far deeper than a record may be, and far less deep than Python's parser can go.
_DEEPEST = 200
# Takes the place of a field whose name cannot be read. Its value is lost too: it may be a password.
_LOST_NAME = "\ud800(unreadable name)"
# The value or its opening bracket, its closing one, and the punctuation or space after each.
_TOKENS_PER_VALUE = 4
# Nothing here backtracks, and a text that never ends matches too, so one pass takes linear time.
# `plain` passes over punctuation and simple ASCII texts in bulk, which is most of a document.
_TOKEN = re.compile(
    rb"""
      (?P<plain> (?> [^"\[\]{}0-9NI-]++ | " [^"\\\x00-\x1f\x80-\xff]*+ " )++ )
    | (?P<text> " (?> [^"\\]++ | \\. )*+ "? ) (?P<colon> \s*+ : )?
    | (?P<number> -? (?: 0 | [1-9]\d*+ ) (?: \.\d++ )? (?: [eE][+-]?\d++ )? )
    | (?P<constant> NaN | -?Infinity )
    | (?P<opening> [\[{]++ )
    | (?P<closing> [\]}]++ )
    """,
    re.VERBOSE | re.DOTALL,
)


class Flaw:
    """Stands for a value that could not be learnt."""

    __slots__ = ("reason",)

    def __init__(self, reason: str) -> None:
        self.reason = reason


class FlawedObject(dict[str, Any]):
    """An object with a flaw somewhere inside. Its type spares sound objects a search for one."""

    def get(self, name: str, default: Any = None, /) -> Any:
        """A field that seems to be missing may be the one whose name was lost."""
        return super().get(name, super().get(_LOST_NAME, default))


_NOT_UTF_8 = Flaw("a text is not valid UTF-8")
_BADLY_ESCAPED = Flaw("a text holds a raw control character or a broken escape")
_TOO_LONG = Flaw("a number has too many digits")
_TOO_DEEP = Flaw(f"a value is nested more than {_DEEPEST} levels deep")
_BAD_NAME = Flaw("a field's name is not valid UTF-8 or is badly escaped")


def loads(document: bytes) -> Any:
    """Raises ValueError for anything that is cut off, or lacks the structure of JSON."""
    try:
        return json_codec.loads(document)
    except ValueError:
        value = _salvaged(document)
        if isinstance(value, Flaw):
            raise
        return value


def flaw_in(item: Any) -> Flaw | None:
    """For a part of what `loads` gave. It never looks inside a sound object."""
    pending = [item]
    for value in pending:
        if isinstance(value, Flaw):
            return value
        if isinstance(value, FlawedObject | list):
            pending += value.values() if isinstance(value, dict) else value
    return None


def every_flaw(value: Any) -> Iterator[Flaw]:
    """Searches the whole value, so it also serves objects that were made after the parsing."""
    pending = [value]
    for item in pending:
        if isinstance(item, Flaw):
            yield item
        elif isinstance(item, dict | list):
            pending += item.values() if isinstance(item, dict) else item


def has_lost_a_name(value: Any) -> bool:
    return isinstance(value, dict) and _LOST_NAME in value


def dumps(value: Any) -> bytes:
    """For showing and comparing: words stand for flaws, and for what is nested too deeply."""
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:
        return json_codec.dumps(_with_flaws_in_words(value))


def _with_flaws_in_words(value: Any, depth: int = 1) -> Any:
    if isinstance(value, dict | list) and depth > _DEEPEST:
        value = _TOO_DEEP
    if isinstance(value, list):
        return [_with_flaws_in_words(item, depth + 1) for item in value]
    if isinstance(value, dict):
        return {name: _with_flaws_in_words(item, depth + 1) for name, item in value.items()}
    return f"[{value.reason}]" if isinstance(value, Flaw) else value


def _salvaged(document: bytes) -> Any:
    """Writes NaN over each unreadable value, and has the usual parser give a flaw for each NaN."""
    mended, flaws, position = bytearray(), [], 0
    for start, end, flaw in _unreadable_spans(document):
        mended += document[position:start]
        if flaw is None:
            # The document's own NaN or Infinity, which the shaper makes null like any such number.
            mended += b"1e999"
        elif flaw is _BAD_NAME:
            mended += json.dumps(_LOST_NAME).encode()
        else:
            mended += b"NaN"
            # One of its own, so that two flaws can be told apart.
            flaws.append(Flaw(flaw.reason))
        position = end
    mended += document[position:]
    in_order = iter(flaws)
    try:
        return json.loads(
            mended.decode("utf-8-sig", "surrogatepass"),
            parse_constant=lambda _: next(in_order),
            object_hook=_marked_if_flawed,
        )
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _unreadable_spans(document: bytes) -> Iterator[tuple[int, int, Flaw | None]]:
    depth = too_deep_from = 0
    for token in _tokens(document):
        kind, (start, end) = token.lastgroup, token.span()
        if kind == "opening":
            if depth <= _DEEPEST < depth + end - start:
                too_deep_from = start + _DEEPEST - depth
            depth += end - start
        elif kind == "closing":
            if depth - (end - start) <= _DEEPEST < depth:
                yield too_deep_from, start + depth - _DEEPEST, _TOO_DEEP
            depth -= end - start
        elif kind == "plain" or depth > _DEEPEST:
            continue
        elif kind == "constant":
            yield start, end, None
        elif kind == "number" and _is_too_long(token[0]):
            yield start, end, _TOO_LONG
        elif token["text"] and (flaw := _flaw_of_text(token["text"])):
            yield start, token.end("text"), _BAD_NAME if token["colon"] else flaw


def _tokens(document: bytes) -> Iterator[re.Match[bytes]]:
    """Gives up on junk such as `1 1 1`, which has many tokens but would pass for one value."""
    most = _TOKENS_PER_VALUE * count_values(document)
    for count, token in enumerate(_TOKEN.finditer(document)):
        if count > most:
            raise ValueError("its values are not separated by commas")
        give_way()
        yield token


def _is_too_long(number: bytes) -> bool:
    digits = number.removeprefix(b"-")
    return digits.isdigit() and 0 < sys.get_int_max_str_digits() < len(digits)


def _flaw_of_text(token: bytes) -> Flaw | None:
    try:
        json.loads(token.decode(errors="surrogatepass"))
    except UnicodeDecodeError:
        return _NOT_UTF_8
    except ValueError:
        return _BADLY_ESCAPED
    return None


def _marked_if_flawed(fields: dict[str, Any]) -> dict[str, Any]:
    if _LOST_NAME in fields:
        fields[_LOST_NAME] = Flaw(_BAD_NAME.reason)
    give_way()
    # Objects inside have been marked already, so only lists are looked into.
    pending = list(fields.values())
    for value in pending:
        if isinstance(value, Flaw | FlawedObject):
            return FlawedObject(fields)
        if isinstance(value, list):
            pending += value
    return fields
