"""The rows of an .xlsx file, read as a stream and within bounds."""

import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from app.core.errors import Invalid
from app.ingest.spreadsheet.cell_formats import shown_text
from app.ingest.spreadsheet.rows import MAX_COLUMNS, Row, refused, trimmed

_MB = 1024 * 1024
# By unpacked size. Sheets are streamed; shared texts and the other parts are held in memory.
_MAX_UNPACKED = 1024 * _MB
_MAX_SHARED_TEXT = 200 * _MB
_MAX_HELD_PART = 16 * _MB
# Real workbooks shrink about tenfold when zipped.
_MAX_PACKING_RATIO = 100
_TOO_BIG = "The workbook unpacks to more than can be read safely. Save its sheet as CSV UTF-8."


class _BoundedArchive(zipfile.ZipFile):
    """zipfile never unpacks more than a part's declared size, so that size can be trusted."""

    def require_modest_size(self) -> None:
        parts = self.infolist()
        unpacked = sum(part.file_size for part in parts)
        plausible = sum(part.compress_size for part in parts) * _MAX_PACKING_RATIO
        texts = sum(part.file_size for part in parts if "sharedstrings" in part.filename.lower())
        if (
            unpacked > min(_MAX_UNPACKED, max(plausible, _MAX_HELD_PART))
            or texts > _MAX_SHARED_TEXT
        ):
            raise refused(_TOO_BIG)

    def read(self, name: str | zipfile.ZipInfo, pwd: bytes | None = None) -> bytes:
        with self.open(name, pwd=pwd) as part:
            content = part.read(_MAX_HELD_PART + 1)
        if len(content) > _MAX_HELD_PART:
            raise refused(_TOO_BIG)
        return content


class _SheetSource:
    """Counts the bytes since the last row, because the parser holds a row until it ends."""

    def __init__(self, part: IO[bytes]) -> None:
        self._part = part
        self.held = 0

    def read(self, size: int) -> bytes:
        self.held += size
        if self.held > _MAX_HELD_PART:
            raise refused(_TOO_BIG)
        return self._part.read(size)


class _SheetParser(WorkSheetParser):
    def parse_cell(self, element: Any) -> Any:
        cell = super().parse_cell(element)
        is_blank = cell["value"] is None and element.get("t") != "str"
        if is_blank and element.find(FORMULA_TAG) is not None:
            raise refused(
                f"Row {cell['row']} has a formula that was never calculated. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        return cell


@dataclass(frozen=True)
class Sheet:
    title: str
    _worksheet: Any

    def rows(self, header: Row | None = None) -> Generator[Row, None, None]:
        """Those that hold something, hidden ones included. With a header, only those below it."""
        with _reading():
            for row in self._all_rows():
                if any(row.cells) and not (header and row.line <= header.line):
                    yield row

    def _all_rows(self) -> Iterator[Row]:
        # openpyxl's own iteration drops rows beyond the size that the sheet claims to have, and
        # rows that are out of order. Its parser drops none.
        sheet, book = self._worksheet, self._worksheet.parent
        formats: dict[int, str] = {}
        with sheet._get_source() as part:
            source: Any = _SheetSource(part)
            parser = _SheetParser(
                source,
                sheet._shared_strings,
                data_only=True,
                epoch=book.epoch,
                date_formats=book._date_formats,
                timedelta_formats=book._timedelta_formats,
            )
            for line, cells in parser.parse():
                source.held = 0
                parser.row_dimensions.clear()
                yield Row(line, self._texts(cells, formats))

    def _texts(self, cells: list[Any], formats: dict[int, str]) -> list[str]:
        filled = [cell for cell in cells if cell["value"] is not None]
        texts = [""] * min(max((cell["column"] for cell in filled), default=0), MAX_COLUMNS)
        for cell in filled:
            value, style = cell["value"], cell["style_id"]
            if isinstance(value, str):
                text = unescape(value).replace("\r\n", "\n").replace("\r", "\n")
            else:
                if style not in formats:
                    formats[style] = ReadOnlyCell(self._worksheet, **cell).number_format
                text = shown_text(value, formats[style] or "General")
            texts[cell["column"] - 1] = trimmed(text)
        return texts


def visible_sheets(file: IO[bytes]) -> list[Sheet]:
    with _reading():
        archive = _BoundedArchive(file)
        archive.require_modest_size()
        if "[Content_Types].xml" not in archive.namelist():
            raise refused("This is a zip or OpenDocument file. Save the sheet as .xlsx or CSV.")
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.archive = archive
        reader.read()
        sheets = reader.wb.worksheets
        return [Sheet(sheet.title, sheet) for sheet in sheets if sheet.sheet_state == "visible"]


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except Invalid:
        raise
    except Exception:  # openpyxl, zipfile and the XML parser each have many ways to fail.
        raise refused(
            "The file is not a readable .xlsx workbook: it is damaged, cut off or of another "
            "kind. Save it again as .xlsx or CSV."
        ) from None
