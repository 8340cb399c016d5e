"""Normalises names for searching and sorting, independently of the database's locale."""

import unicodedata

from app.records.record import Record

# Between the fields, so that no search matches across two of them.
SEPARATOR = "\x1f"
# Keeps the key well inside what a B-tree entry can hold.
_SORT_KEY_LENGTH = 200


def fold(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def haystack(record: Record) -> str:
    return fold(
        f"{record.display_name}{SEPARATOR}{record.email or ''}{SEPARATOR}{record.external_id}"
    )


def sort_key(display_name: str) -> str:
    key = fold(display_name[:_SORT_KEY_LENGTH])
    if key.isascii():
        return key
    letters = (c for c in unicodedata.normalize("NFD", key) if not unicodedata.combining(c))
    return "".join(letters)[:_SORT_KEY_LENGTH]
