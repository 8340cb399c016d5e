"""What parsing a JSON text would cost, judged without parsing it.

Memory follows the number of values, not of bytes: each takes 60 to 140 bytes once it is parsed,
and may be written in two. Nothing here checks that the text is JSON.
"""

import json
from collections.abc import Iterator

from app.core.turns import give_way

_BLOCK_BYTES = 256 * 1024
# Every value but the outermost, and every field's name, comes after one of these.
_BEFORE_A_VALUE = b"[{,:"
_WHITESPACE = b" \t\r\n"


class Marks:
    """Finds certain bytes where they stand outside the quoted texts."""

    def __init__(self, wanted: bytes) -> None:
        self._unwanted = bytes(set(range(256)) - {*wanted, *b'"'})

    def in_block(self, block: bytes, begins_quoted: bool) -> tuple[bytes, bool]:
        """Also says whether the block ends within quotes. It must be `without_escaped_quotes`."""
        # Most texts hold no mark, and dropping them first saves a piece for each.
        pieces = block.translate(None, self._unwanted).replace(b'""', b"").split(b'"')
        return b"".join(pieces[begins_quoted::2]), begins_quoted == (len(pieces) % 2 == 1)

    def counts_in(self, text: bytes | memoryview) -> Iterator[int]:
        """A count for each block, so that no more than a block is ever copied."""
        is_quoted, open_escape = False, b""
        for start in range(0, len(text), _BLOCK_BYTES):
            give_way()
            block = open_escape + text[start : start + _BLOCK_BYTES]
            backslashes = len(block) - len(block.rstrip(b"\\"))
            open_escape = b"\\" * (backslashes % 2)
            marks, is_quoted = self.in_block(without_escaped_quotes(block), is_quoted)
            yield len(marks)


_VALUES = Marks(_BEFORE_A_VALUE)
_PADDING = Marks(_WHITESPACE)


def count_values(text: bytes | memoryview, up_to: int | None = None) -> int:
    """The values in it, with the names of fields. An empty list or object counts as two.

    It stops counting soon after it has passed `up_to`.
    """
    if not json.detect_encoding(bytes(text[:4])).startswith("utf-8"):
        # The parser reads UTF-16 too, where any character may hold the byte of a quote.
        return 1 + sum(map(bytes(text).count, _BEFORE_A_VALUE))
    count = 1
    for more in _VALUES.counts_in(text):
        count += more
        if up_to is not None and count > up_to:
            break
    return count


def has_more_values(text: bytes | memoryview, limit: int) -> bool:
    return len(text) >= limit and count_values(text, limit) > limit


def has_more_bytes(text: bytes | memoryview, limit: int) -> bool:
    """Whether it is too long even without its indentation and its needless escapes."""
    if len(text) <= limit:
        return False
    spare = sum(_PADDING.counts_in(text))
    for start in range(0, len(text), _BLOCK_BYTES):
        block = bytes(text[start : start + _BLOCK_BYTES])
        spare += 4 * block.count(b"\\u") + block.count(b"\\/")
    return len(text) - spare > limit


def without_escaped_quotes(text: bytes) -> bytes:
    """Of the same length. Each quote that is left begins or ends a text."""
    if b'\\"' not in text:
        return text
    return text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
