"""Finding out how a text file is encoded, and refusing to guess where that would garble names."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TextIO

from app.core.errors import Invalid
from app.ingest.spreadsheet.rows import refused

# UTF-32's marks come first, because one of them begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CHUNK = 1024 * 1024
_ADVICE = 'Save the file as "CSV UTF-8", or name its encoding in the connector\'s settings.'

# Bytes that are not UTF-8 are read as these stand-ins.
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# The next two begin with one character class and then look back, which searches many times
# faster than alternatives do. First, what UTF-8 holds and other bytes hardly form by chance.
_SURELY_UTF8 = re.compile(
    "[\x80-\ud7ff\ue000-\U0010ffff](?:(?<=[\xa0-\xff\u2013-\u2026])|[^\0-\x7f\udc80-\udcff]{2})"
)
# What other code pages look like when read as Windows-1252, here spelled as Latin-1.
_NOT_WESTERN = re.compile(
    "[\x80-\xff](?:"
    "(?<=[\x81\x8d\x8f\x90\x9d])"  # unassigned
    "|(?<=[\xa1-\xff]{3}[\xa1-\xbfÌÎÐÒ×ìîðòõ÷ýþÿ])"  # Cyrillic, Greek, Chinese; but not äöüß
    "|(?<=[\x82-\x9f][\x40-\xff][\x82-\x9f][\x40-\xff][\x82-\x9f])"  # Japanese
    "|(?<=[A-Za-z][\xa3\xa5\xb3\xb9\xbc-\xbf])[a-z]"  # Central European
    "|(?<=[a-z][\x82-\x84\x86-\x8c\x8e\x9f])"  # DOS and old Macs
    ")"
)


@contextmanager
def opened_as_text(file: IO[bytes], encoding: str, errors: str = "strict") -> Iterator[TextIO]:
    """From the start, with every kind of line end as a line feed. Leaves the file open."""
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors)
    try:
        yield text
    finally:
        with suppress(ValueError):  # The file's owner may have closed it already.
            text.detach()


def detect_encoding(file: IO[bytes], configured: str | None) -> str:
    """An encoding in which the whole file can be read.

    A file that is plainly Unicode is read as such, whatever the connector has configured.
    """
    file.seek(0)
    head = file.read(4096)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    encoding = encoding or _unmarked_utf16(head)
    if encoding is None:
        is_utf8 = _first_match(file, "utf-8", _NOT_UTF8) is None
        if is_utf8 and (not configured or _first_match(file, "ascii", _NOT_UTF8)):
            return "utf-8"
        encoding = _known(configured) if configured else _western(file)
    _require_readable(file, encoding)
    return encoding


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 16 or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise Invalid.field("encoding", f"{encoding!r} is not a known text encoding") from None
    return encoding


def _western(file: IO[bytes]) -> str:
    if line := _first_match(file, "utf-8", _SURELY_UTF8):
        broken = _first_match(file, "utf-8", _NOT_UTF8)
        raise refused(
            f"The file has UTF-8 on line {line}, but bytes that are not UTF-8 on line {broken}: "
            f"it mixes encodings, was cut off, or uses another one. {_ADVICE}"
        )
    if line := _first_match(file, "latin-1", _NOT_WESTERN):
        raise refused(f"The encoding of line {line} is neither UTF-8 nor Windows-1252. {_ADVICE}")
    return "cp1252"


def _require_readable(file: IO[bytes], encoding: str) -> None:
    try:
        with opened_as_text(file, encoding) as text:
            while text.read(_CHUNK):
                pass
    except UnicodeError:
        line = None
        with suppress(UnicodeError):
            line = _first_match(file, encoding, re.compile("\ufffd"), errors="replace")
        raise refused(
            f"Line {line or 1} is not valid in the encoding {encoding.removesuffix('-sig')}: "
            f"the file was cut off or uses another one. {_ADVICE}"
        ) from None


def _first_match(
    file: IO[bytes], encoding: str, pattern: re.Pattern[str], errors: str = "surrogateescape"
) -> int | None:
    """The number of the first line on which the pattern, which is not plain ASCII, occurs."""
    line = 1
    with opened_as_text(file, encoding, errors) as text:
        while chunk := text.read(_CHUNK):
            if not chunk.isascii() and (match := pattern.search(chunk)):
                return line + chunk.count("\n", 0, match.start())
            line += chunk.count("\n")
    return None
