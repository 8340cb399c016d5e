"""Finding the row of headers among a file's first rows."""

import re
from collections import Counter
from dataclasses import dataclass

from app.ingest.spreadsheet.columns import ColumnMapping, Columns, locate, recognise
from app.ingest.spreadsheet.rows import Row, refused

ROWS_TO_SEARCH = 50


@dataclass(frozen=True)
class Header:
    row: Row
    # Each column's name, up to the last one that has a header.
    names: list[str]
    columns: Columns
    # How much the row looks like headers: the number of columns recognised or chosen.
    score: int


def find_header(rows: list[Row], resource_type: str, mapping: ColumnMapping | None) -> Header:
    """The row with the most known headers; failing that, the first of the usual width."""
    candidates = [_as_header(row, resource_type, mapping) for row in rows]
    widest_above = 0
    best = None
    for candidate in candidates:
        # One known word below a row as wide is more likely a value, such as the state "ID".
        convincing = candidate.score > 1 or (
            candidate.score and candidate.row.filled > widest_above
        )
        if convincing and (best is None or candidate.score > best.score):
            best = candidate
        widest_above = max(widest_above, candidate.row.filled)
    usual = Counter(row.filled for row in reversed(rows)).most_common(1)[0][0]
    return best or next(candidate for candidate in candidates if candidate.row.filled >= usual)


def require_sound(header: Header, rows: list[Row]) -> None:
    line = header.row.line
    for name, count in Counter(header.names).items():
        if count > 1:
            raise refused(f'Line {line} names {count} columns "{name}". Give each its own header.')
    if stray := _record_above(header, rows):
        raise refused(
            f"Line {stray.line} looks like a record, but the headers are further down, on line "
            f"{line}. Move the headers to the top, or remove what is above them."
        )


def _as_header(row: Row, resource_type: str, mapping: ColumnMapping | None) -> Header:
    cells = row.cells[: row.width]
    names = [" ".join(cell.split()) or f"column {i + 1}" for i, cell in enumerate(cells)]
    recognised = recognise(names, resource_type)
    score = len(recognised.positions) + len(recognised.problems)
    if mapping is None:
        return Header(row, names, recognised, score)
    located = locate(names, mapping)
    return Header(row, names, located, score + 2 * len(located.positions))


def _record_above(header: Header, rows: list[Row]) -> Row | None:
    """Titles above the headers are skipped, but sorting a sheet can put records there too."""
    position = header.columns.positions.get("id")
    below = [row for row in rows if row.line > header.row.line and row.cell(position)]
    shapes = {(_shape(row.cell(position)), row.filled) for row in below}
    above = (row for row in rows if row.line < header.row.line)
    if not below and header.row.filled > 1:
        return next((row for row in above if row.filled == header.row.filled), None)
    return next((row for row in above if (_shape(row.cell(position)), row.filled) in shapes), None)


def _shape(external_id: str) -> str:
    """The same for E-7 and X-123."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", external_id))
