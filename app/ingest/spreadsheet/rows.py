"""A row of text, whichever kind of file it came from."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from app.core.errors import FieldProblem, Invalid
from app.core.turns import give_way

ItemT = TypeVar("ItemT")

# As in Excel.
MAX_COLUMNS = 16_384
# What pasted text and joined files carry.
INVISIBLE = "\ufeff\u200b\u200e\u200f"


class Row(NamedTuple):
    # Where the row starts, as an editor or Excel numbers it.
    line: int
    # Trimmed.
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def width(self) -> int:
        """Up to the last cell that holds something."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    def cell(self, index: int | None) -> str:
        return self.cells[index] if index is not None and index < len(self.cells) else ""


def refused(message: str) -> Invalid:
    """The error for a file of which no row may be used."""
    return Invalid(message, [FieldProblem("file", message)])


def in_turns(items: Iterable[ItemT]) -> Iterator[ItemT]:
    """For a loop over a file's rows, cells or pages, during which other requests must go on."""
    for item in items:
        give_way()
        yield item


def trimmed(text: str) -> str:
    text = text.strip()
    return text if text.isascii() else text.strip(INVISIBLE).strip()
