"""Cuts a JSON text into the texts of its parts, so that each can be judged before it is parsed.

Only quotes and brackets are followed within a part, so one that is damaged still has an end. Its
parser finds whatever else is wrong with it.
"""

import re
from array import array
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from app.core.turns import give_way
from app.records import json_salvage
from app.records.json_size import Marks, without_escaped_quotes

_SPACE = re.compile(rb"[ \t\r\n]*+")
_WORD = re.compile(rb"[\w.+-]++")
_BRACKETS = Marks(b"[]{}")
_DOWN, _UP = b"\x01", b"\xff"
_AS_STEPS = bytes.maketrans(b"[{]}", _DOWN * 2 + _UP * 2)
_NESTS = [_DOWN * depth + _UP * depth for depth in (1, 16, 4, 2, 1, 1)]
_FIRST_BLOCK, _LARGEST_BLOCK = 512, 64 * 1024
_LONGEST_NAME = 1024


class Cutter:
    """A position in a UTF-8 text. Its methods raise ValueError where the structure is broken."""

    def __init__(self, text: bytes) -> None:
        self._text, self._plain = memoryview(text), without_escaped_quotes(text)
        self.position = 0

    def is_at(self, mark: bytes) -> bool:
        if space := _SPACE.match(self._plain, self.position):
            self.position = space.end()
        return self._plain.startswith(mark, self.position)

    def items(self) -> Iterator[None]:
        """Stops before each item of the list that comes next. The caller moves past the item."""
        return self._entries(b"[", b"]")

    def fields(self) -> Iterator[str]:
        """Like `items`, for an object. Gives each name, which is empty if damaged or overlong."""
        for _ in self._entries(b"{", b"}"):
            if not self.is_at(b'"'):
                raise self._expected("a name")
            text = self.value()
            self._pass(b":")
            name = parse_part(text) if len(text) <= _LONGEST_NAME else None
            yield name if isinstance(name, str) else ""

    def value(self) -> memoryview:
        """Moves past the next value, and gives its text."""
        if self.is_at(b'"'):
            end = self._plain.find(b'"', self.position + 1) + 1
        elif self.is_at(b"[") or self.is_at(b"{"):
            end = self._end_of_container()
        else:
            word = _WORD.match(self._plain, self.position)
            end = word.end() if word else 0
        if not end:
            raise self._expected("a whole value")
        start, self.position = self.position, end
        return self._text[start:end]

    def require_end(self) -> None:
        self.is_at(b"")
        if self.position < len(self._plain):
            raise self._expected("the end")

    def _entries(self, opening: bytes, closing: bytes) -> Iterator[None]:
        self._pass(opening)
        if not self.is_at(closing):
            yield
            while not self.is_at(closing):
                self._pass(b",")
                yield
        self._pass(closing)

    def _pass(self, mark: bytes) -> None:
        if not self.is_at(mark):
            raise self._expected(repr(mark.decode()))
        self.position += 1

    def _expected(self, what: str) -> ValueError:
        return ValueError(f"expected {what} at byte {self.position:,}")

    def _end_of_container(self) -> int:
        """Passes ever larger blocks until one holds the end, then halves that. 0 if none does."""
        at, depth, is_quoted = self.position + 1, 1, False
        size, is_near = _FIRST_BLOCK, False
        while block := self._plain[at : at + size]:
            give_way()
            brackets, ends_quoted = _BRACKETS.in_block(block, is_quoted)
            if later_depth := _depth_after(brackets, depth):
                at, depth, is_quoted = at + size, later_depth, ends_quoted
            elif size == 1:
                return at + 1
            else:
                is_near = True
            size = max(size // 2, 1) if is_near else min(size * 2, _LARGEST_BLOCK)
        return 0


def parse_part(text: memoryview) -> Any:
    """As `json_salvage` would have it within the whole, so it may be a `Flaw` itself."""
    give_way()
    return json_salvage.loads(b"".join((b"[", text, b"]")))[0]


def _depth_after(brackets: bytes, depth: int) -> int:
    """0 if it falls to that anywhere on the way."""
    steps = brackets.translate(_AS_STEPS)
    # What opens and closes again changes nothing, and is quicker to drop than to add up.
    for nest in _NESTS:
        steps = steps.replace(nest, b"")
    ups = steps.count(_UP)
    if ups >= depth and 0 in accumulate(array("b", steps), initial=depth):
        return 0
    return depth + len(steps) - 2 * ups
