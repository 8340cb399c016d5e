"""Finding the one table in a file: its kind, its sheet or delimiter, and its headers."""

import io
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import IO

from app.core.errors import Invalid, TooLarge
from app.ingest.spreadsheet.columns import ColumnMapping
from app.ingest.spreadsheet.delimited import DELIMITERS, DelimitedFile, declared_delimiter
from app.ingest.spreadsheet.encodings import detect_encoding
from app.ingest.spreadsheet.header import ROWS_TO_SEARCH, Header, find_header, require_sound
from app.ingest.spreadsheet.rows import Row, refused
from app.ingest.spreadsheet.workbook import Sheet, visible_sheets

MAX_FILE_BYTES = 100 * 1024 * 1024

_ZIP = b"PK\x03\x04"
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one protected by a password",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"<?xml": "XML",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
}


@dataclass(frozen=True)
class Table:
    source: DelimitedFile | Sheet
    header: Header
    first_rows: list[Row]

    def rows(self) -> Generator[Row, None, None]:
        return self.source.rows(self.header.row)

    @property
    def least_cells(self) -> int:
        """A short row is bad only in a file that is seen to write its empty last cells."""
        width = len(self.header.names)
        writes_empty_cells = isinstance(self.source, DelimitedFile) and any(
            row.line > self.header.row.line and row.width < width <= len(row.cells)
            for row in self.first_rows
        )
        return width if writes_empty_cells else 0


def find_table(
    file: IO[bytes], resource_type: str, mapping: ColumnMapping | None, encoding: str | None
) -> Table:
    if file.seek(0, io.SEEK_END) > MAX_FILE_BYTES:
        raise TooLarge("The file is larger than 100 MB.")
    file.seek(0)
    start = file.read(16)
    for signature, kind in _OTHER_KINDS.items():
        if start.startswith(signature):
            raise refused(f"This file is {kind}. Save the sheet as .xlsx or CSV.")
    if start.startswith(_ZIP):
        table = _best_sheet(_tables(visible_sheets(file), resource_type, mapping))
    else:
        table = _best_delimiter(_tables(_readings(file, encoding), resource_type, mapping))
    require_sound(table.header, table.first_rows)
    return table


def _readings(file: IO[bytes], configured_encoding: str | None) -> list[DelimitedFile]:
    encoding = detect_encoding(file, configured_encoding)
    declared = declared_delimiter(file, encoding)
    return [DelimitedFile(file, encoding, delimiter) for delimiter in declared or DELIMITERS]


def _tables(
    sources: list[DelimitedFile] | list[Sheet], resource_type: str, mapping: ColumnMapping | None
) -> list[Table]:
    tables = []
    failure = None
    for source in sources:
        rows: list[Row] = []
        try:
            with closing(source.rows()) as all_rows:
                rows.extend(islice(all_rows, ROWS_TO_SEARCH))
        except Invalid as error:
            # Only the chosen reading's faults count, and reading its rows raises them again.
            failure = failure or error
        if rows:
            tables.append(Table(source, find_header(rows, resource_type, mapping), rows))
    if failure and not any(table.header.score for table in tables):
        raise failure
    if not tables:
        raise refused("The file is empty.")
    return tables


def _best_sheet(tables: list[Table]) -> Table:
    with_ids = [table for table in tables if "id" in table.header.columns.positions]
    with_records = [table for table in with_ids if table.first_rows[-1] is not table.header.row]
    if len(with_records) > 1:
        sheets = (table.source for table in with_records)
        titles = " and ".join(f'"{sheet.title}"' for sheet in sheets if isinstance(sheet, Sheet))
        raise refused(f"The sheets {titles} each hold records. Keep one, and hide the others.")
    return max(with_records or tables, key=lambda table: table.header.score)


def _best_delimiter(tables: list[Table]) -> Table:
    best, *others = sorted(tables, key=_fit, reverse=True)
    if others and _fit(others[0]) == _fit(best) and best.header.row.filled > 1:
        raise refused(
            f"The delimiter is ambiguous: line {best.header.row.line} can be split in more than "
            "one way. Put a line such as sep=; at the top of the file."
        )
    return best


def _fit(table: Table) -> tuple[int, int, int]:
    header = table.header
    width = len(header.row.cells)
    matching = sum(len(row.cells) == width for row in table.first_rows) if width > 1 else 0
    return header.score, matching, header.row.filled
