"""Encodes presented resources as CSV or JSON Lines, a batch at a time."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

from orjson import Fragment

from app.core import json_codec

MEDIA_TYPES = {"csv": "text/csv; charset=utf-8", "jsonl": "application/x-ndjson"}

_CSV_COLUMNS = (
    "externalId",
    "displayName",
    "email",
    "resourceType",
    "staleSince",
    "syncedAt",
    "createdAt",
    "updatedAt",
    "id",
    "attributes",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def encode(batches: Iterator[list[dict[str, Any]]], file_format: str) -> Iterator[bytes]:
    if file_format == "csv":
        return _as_csv(batches)
    return (b"".join(json_codec.dumps(item) + b"\n" for item in batch) for batch in batches)


def _as_csv(batches: Iterator[list[dict[str, Any]]]) -> Iterator[bytes]:
    yield _csv_lines([_CSV_COLUMNS])
    for batch in batches:
        yield _csv_lines([[_cell(item[column]) for column in _CSV_COLUMNS] for item in batch])


def _csv_lines(rows: Sequence[Sequence[str]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue().encode()


def _cell(value: Any) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    text: str = json_codec.dumps(value).decode() if isinstance(value, Fragment) else value or ""
    runnable = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if runnable else text
