"""Encodes presented resources as CSV, JSON Lines or a workbook, a batch at a time."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from tempfile import TemporaryFile
from typing import Any, NamedTuple

from app.core import json_codec
from app.mirror.read.exports import xlsx
from app.mirror.read.exports.sheet import Cell, Sheet
from app.mirror.read.shown import MANAGER_IN_A_TABLE, Shown
from app.records.attribute_paths import Path
from app.records.fields import Fields, field_name, value_at

MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "jsonl": "application/x-ndjson",
    "xlsx": xlsx.MEDIA_TYPE,
}

_USUAL_COLUMNS = Fields.parse(
    "externalId,displayName,email,resourceType,staleSince,syncedAt,createdAt,updatedAt,id,attributes"
).paths
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


class Export(NamedTuple):
    total: int
    chunks: Iterator[bytes]


def columns_of(shown: Shown, granted: Fields | None) -> list[Path]:
    """For a table: the chosen fields in their order, as far as the token may read them."""
    columns = list(_USUAL_COLUMNS)
    if shown.fields:
        columns = list(dict.fromkeys([*shown.fields.paths, ("id",)]))
    elif granted:
        columns += [path for path in granted.paths if path[0] == "profile"]
    managers = MANAGER_IN_A_TABLE.paths if shown.expands_manager else ()
    return [
        *(path for path in columns if granted is None or granted.touches(path)),
        *(("manager", *path) for path in managers if granted is None or granted.touches(path)),
    ]


def encode(
    batches: Iterator[list[dict[str, Any]]],
    file_format: str,
    for_excel: bool = False,
    columns: Sequence[Path] = _USUAL_COLUMNS,
) -> Iterator[bytes]:
    """`for_excel` gives CSV the columns that a workbook has, and a byte-order mark."""
    if file_format == "xlsx" or (file_format == "csv" and for_excel):
        chunks = _as_spreadsheet(batches, columns, is_workbook=file_format == "xlsx")
        # Reads every resource now, while a refusal can still be the answer.
        next(chunks)
        return chunks
    if file_format == "csv":
        return _as_csv(batches, columns)
    return (b"".join(json_codec.dumps(item) + b"\n" for item in batch) for batch in batches)


def _as_csv(batches: Iterator[list[dict[str, Any]]], columns: Sequence[Path]) -> Iterator[bytes]:
    yield _csv_lines([[_cell(field_name(path)) for path in columns]])
    for batch in batches:
        yield _csv_lines([[_cell(value_at(item, path)) for path in columns] for item in batch])


def _as_spreadsheet(
    batches: Iterator[list[dict[str, Any]]], columns: Sequence[Path], is_workbook: bool
) -> Iterator[bytes]:
    """The first chunk is empty, and comes once the sheet is known to fit."""
    with TemporaryFile() as spool:
        # CSV has no limit of its own, and an upload needs all of a group's members in one cell.
        sheet = Sheet(spool, columns, keeps_id_sets_whole=not is_workbook)
        for batch in batches:
            sheet.add(batch)
            if is_workbook:
                xlsx.require_fit(sheet)
        yield b""
        yield from xlsx.as_workbook(sheet) if is_workbook else _as_wide_csv(sheet)


def _as_wide_csv(sheet: Sheet) -> Iterator[bytes]:
    headers = sheet.headers()
    yield codecs.BOM_UTF8 + _csv_lines([[_cell(header) for header in headers]])
    for rows in sheet.batches():
        yield _csv_lines(_filled_in(row, len(headers)) for row in rows)


def _filled_in(cells: list[tuple[int, Cell]], width: int) -> list[str]:
    row = [""] * width
    for at, cell in cells:
        row[at] = _cell(cell) if isinstance(cell, str) else str(cell)
    return row


def _csv_lines(rows: Iterable[Sequence[str]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue().encode()


def _cell(value: Any) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    text = (value or "") if isinstance(value, str | None) else json_codec.dumps(value).decode()
    runnable = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if runnable else text
