"""Writes a sheet as an Excel workbook, while it is being sent.

openpyxl's writer would finish the whole file first, without letting other requests run.
"""

import io
import re
import zipfile
from collections.abc import Iterator

from openpyxl.utils import get_column_letter

from app.mirror.read.exports.sheet import MAX_ROWS, Cell, Sheet, too_much

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
MEDIA_TYPE = f"{_TYPE}.sheet"

# Positions in `cellXfs`. The number format 49 is Text, so that `007` survives editing too.
_TEXT, _HEADER = 1, 2
_FIXED_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" '
    'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_TYPE}.sheet.main+xml"/>'
    f'<Override PartName="/xl/worksheets/sheet1.xml" ContentType="{_TYPE}.worksheet+xml"/>'
    f'<Override PartName="/xl/styles.xml" ContentType="{_TYPE}.styles+xml"/></Types>',
    "_rels/.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
    f'<Relationship Id="rId1" Type="{_RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
    "</Relationships>",
    "xl/workbook.xml": f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}">'
    "<bookViews><workbookView/></bookViews>"
    '<sheets><sheet name="Resources" sheetId="1" r:id="rId1"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
    f'<Relationship Id="rId1" Type="{_RELATIONS}/worksheet" Target="worksheets/sheet1.xml"/>'
    f'<Relationship Id="rId2" Type="{_RELATIONS}/styles" Target="styles.xml"/></Relationships>',
    "xl/styles.xml": f'<styleSheet xmlns="{_MAIN}">'
    '<fonts count="2"><font><sz val="11"/><name val="Calibri"/></font>'
    '<font><b/><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>'
    '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
    '<cellXfs count="3"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>'
    '<xf numFmtId="49" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>'
    '<xf numFmtId="49" fontId="1" fillId="0" borderId="0" xfId="0" applyNumberFormat="1" '
    'applyFont="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
    "</styleSheet>",
}

# Besides XML's own: what XML cannot hold, which a workbook spells as _x0007_, and text like that.
_TO_ESCAPE = re.compile("[&<>\r\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_MARKUP_OF_A_CELL = 80
# Well below the 2 GB from which a zip file takes a form that not every spreadsheet program reads.
_MOST_BYTES = 1536 * 1024 * 1024


class _Outgoing(io.RawIOBase):
    """What the zip file has written and nobody has taken yet."""

    def __init__(self) -> None:
        self._written = bytearray()

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._written += data
        return len(data)

    def take(self) -> bytes:
        taken, self._written = bytes(self._written), bytearray()
        return taken


def require_fit(sheet: Sheet) -> None:
    if sheet.row_count >= MAX_ROWS:
        raise too_much(f"There are more than {MAX_ROWS - 1:,} resources")
    if sheet.spooled_bytes + sheet.cell_count * _MARKUP_OF_A_CELL > _MOST_BYTES:
        raise too_much("These resources come to more than 1.5 GB")


def as_workbook(sheet: Sheet) -> Iterator[bytes]:
    outgoing = _Outgoing()
    with zipfile.ZipFile(outgoing, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as package:
        for name, content in _FIXED_PARTS.items():
            with package.open(name, "w") as part:
                part.write((_DECLARATION + content).encode())
        with package.open("xl/worksheets/sheet1.xml", "w") as part:
            for text in _worksheet(sheet):
                part.write(text.encode())
                if compressed := outgoing.take():
                    yield compressed
    yield outgoing.take()


def _worksheet(sheet: Sheet) -> Iterator[str]:
    headers = sheet.headers()
    letters = [get_column_letter(number) for number in range(1, len(headers) + 1)]
    yield (
        f'{_DECLARATION}<worksheet xmlns="{_MAIN}">'
        f'<dimension ref="A1:{letters[-1]}{sheet.row_count + 1}"/>'
        '<sheetViews><sheetView workbookViewId="0">'
        '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
        "</sheetView></sheetViews>"
        f'<cols><col min="1" max="{len(headers)}" width="26" customWidth="1"/></cols><sheetData>'
    )
    yield _row(1, list(enumerate(headers)), letters, _HEADER)
    first = 2
    for rows in sheet.batches():
        yield "".join(_row(number, row, letters, _TEXT) for number, row in enumerate(rows, first))
        first += len(rows)
    yield "</sheetData></worksheet>"


def _row(number: int, cells: list[tuple[int, Cell]], letters: list[str], style: int) -> str:
    """An inline string is never a formula, whatever it starts with."""
    markup = [
        f'<c r="{letters[at]}{number}" s="{style}" t="inlineStr"><is><t xml:space="preserve">'
        f"{_TO_ESCAPE.sub(_escaped, cell)}</t></is></c>"
        if isinstance(cell, str)
        else f'<c r="{letters[at]}{number}"><v>{cell}</v></c>'
        for at, cell in cells
    ]
    return f'<row r="{number}">{"".join(markup)}</row>'


def _escaped(match: re.Match[str]) -> str:
    return _ENTITIES.get(match[0]) or f"_x{ord(match[0]):04X}_"
