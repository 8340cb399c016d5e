"""Lays presented resources out for a spreadsheet, with a column for each field.

The columns are known only after the last resource, so the rows wait in a temporary file.
"""

import re
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import IO, Any, NamedTuple

from app.core import json_codec
from app.core.errors import Invalid
from app.records.attribute_paths import Path
from app.records.fields import Fields, value_at
from app.records.record import ID_SET_ATTRIBUTE

Cell = str | int | float

# As in Excel, with the headers as one of the rows.
MAX_COLUMNS = 16_384
MAX_ROWS = 1_048_576
# Excel's 32,767, which counts an emoji as two, with room for an apostrophe.
_LONGEST_CELL = 32_766
_LONGEST_HEADER = 250
# Excel rounds a number with more digits.
_FIRST_ROUNDED = 10**15

_NAMES = ("externalId", "displayName", "email")
_CONTAINERS = ("profile", "attributes")
_NAME, _ID_SET, _PROFILE, _ATTRIBUTE, _OF_THE_MIRROR = range(5)
_ABOVE = {_ID_SET: ("attributes",), _PROFILE: ("profile",), _ATTRIBUTE: ("attributes",)}
# Ids that an upload would split, or take for JSON.
_BREAKS_A_LIST = re.compile(r"[;|\n]|^\[|^\s|\s$")

_BATCH_BYTES = 128 * 1024
# Not zero, which gevent would not take as a reason to serve other requests.
_PAUSE_SECONDS = 0.0005


class _Column(NamedTuple):
    section: int
    path: tuple[str, ...]
    # Above 1 where a long text goes on.
    part: int = 1


class Sheet:
    def __init__(self, spool: IO[bytes], chosen: Sequence[Path], keeps_id_sets_whole: bool) -> None:
        """With the whole of `attributes` among the `chosen` fields, the order is the usual one."""
        self._spool = spool
        self._keeps_id_sets_whole = keeps_id_sets_whole
        self._order = [] if ("attributes",) in chosen else [Fields([path]) for path in chosen]
        self._own = [path for path in chosen if path[0] not in _CONTAINERS]
        # Numbered as they are met. Plain tuples, which are quicker to make than a `_Column`.
        self._numbers: dict[tuple[int, tuple[str, ...], int], int] = {
            (_section_of(path), path, 1): number for number, path in enumerate(self._own)
        }
        self.row_count = 0
        self.cell_count = 0

    def add(self, resources: Iterable[dict[str, Any]]) -> None:
        numbers = self._numbers
        for resource in resources:
            row = []
            for section, path, cell in _cells_of(resource, self._own):
                is_whole = section == _ID_SET and self._keeps_id_sets_whole
                for part, piece in enumerate((cell,) if is_whole else _pieces(cell), 1):
                    number = numbers.setdefault((section, path, part), len(numbers))
                    if piece != "":
                        row.append((number, piece))
            if len(numbers) > MAX_COLUMNS:
                raise too_much(f"These resources need more than {MAX_COLUMNS:,} columns")
            self._spool.write(json_codec.dumps(row) + b"\n")
            self.row_count += 1
            self.cell_count += len(row)

    @property
    def spooled_bytes(self) -> int:
        return self._spool.tell()

    def headers(self) -> list[str]:
        """An attribute goes by its bare name where that is free, so an upload gives it back."""
        columns = self._columns()
        headers: dict[_Column, str] = {}
        taken: set[str] = set()
        for column in sorted(columns, key=lambda column: column.section == _ATTRIBUTE):
            headers[column] = next(
                h for h in _headers_for(column, len(taken)) if h.casefold() not in taken
            )
            taken.add(headers[column].casefold())
        return [headers[column] for column in columns]

    def batches(self) -> Iterator[list[list[tuple[int, Cell]]]]:
        """Each row is its filled cells with their columns' positions, from left to right."""
        positions = {self._numbers[column]: at for at, column in enumerate(self._columns())}
        self._spool.seek(0)
        while lines := self._spool.readlines(_BATCH_BYTES):
            rows = map(json_codec.loads, lines)
            yield [sorted((positions[number], cell) for number, cell in row) for row in rows]
            time.sleep(_PAUSE_SECONDS)

    def _columns(self) -> list[_Column]:
        """As chosen. Else attributes by name, and the others in the order in which they came."""

        def place(column: _Column) -> tuple[Any, ...]:
            first_part = self._numbers[column.section, column.path, 1]
            name = ".".join(column.path).casefold() if column.section == _ATTRIBUTE else ""
            path = (*_ABOVE.get(column.section, ()), *column.path)
            chosen = (at for at, field in enumerate(self._order) if field.touches(path))
            return next(chosen, len(self._order)), column.section, name, first_part, column.part

        return sorted(map(_Column._make, self._numbers), key=place)


def too_much(reason: str) -> Invalid:
    return Invalid.field(
        "format",
        f"{reason}, which a spreadsheet cannot hold. "
        "Export one type, narrow the search, or export JSON Lines.",
    )


def _section_of(path: Path) -> int:
    return _NAME if path[0] in _NAMES else _OF_THE_MIRROR


def _cells_of(
    resource: dict[str, Any], own: Sequence[Path]
) -> Iterator[tuple[int, tuple[str, ...], Cell]]:
    for path in own:
        yield _section_of(path), path, value_at(resource, path) or ""
    profile, attributes = json_codec.loads(
        json_codec.dumps([resource.get(name, {}) for name in _CONTAINERS])
    )
    id_set = ID_SET_ATTRIBUTE.get(resource["resourceType"])
    if id_set and isinstance(attributes.get(id_set), list):
        yield _ID_SET, (id_set,), _id_list(attributes.pop(id_set))
    for section, fields in ((_PROFILE, profile), (_ATTRIBUTE, attributes)):
        for path, cell in _flattened(fields, ()):
            yield section, path, cell


def _flattened(
    fields: dict[str, Any], above: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Cell]]:
    for name, value in fields.items():
        if type(value) is str:
            yield (*above, name), value
        elif type(value) is dict and value:
            yield from _flattened(value, (*above, name))
        else:
            is_number = type(value) in (int, float) and abs(value) < _FIRST_ROUNDED
            yield (*above, name), value if is_number else _in_words(value)


def _in_words(value: Any, depth: int = 0) -> str:
    """A list as `a; b`, and an object in it as `type: work, value: a`. Deeper ones stay JSON."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, list) and depth == 0:
        return "; ".join(_in_words(item, 1) for item in value)
    if isinstance(value, dict) and depth < 2:
        return ", ".join(f"{name}: {_in_words(item, 2)}" for name, item in value.items())
    return json_codec.dumps(value).decode()


def _id_list(ids: list[Any]) -> str:
    """As an upload reads it. That splits at commas too, in a cell without semicolons."""
    if not all(isinstance(one, str) for one in ids):
        return _in_words(ids)
    if any(map(_BREAKS_A_LIST.search, ids)) or (len(ids) == 1 and "," in ids[0]):
        return json_codec.dumps(ids).decode()
    return "; ".join(ids)


def _pieces(cell: Cell) -> Iterable[Cell]:
    if not isinstance(cell, str) or len(cell) <= _LONGEST_CELL // 2:
        return (cell,)
    longest = _LONGEST_CELL if max(cell) <= "\uffff" else _LONGEST_CELL // 2
    pieces, start = [], 0
    while len(cell) - start > longest:
        # After an item of a list, where there is one near the end.
        end = cell.rfind(";", start + longest // 2, start + longest) + 1 or start + longest
        pieces.append(cell[start:end])
        start = end
    return [*pieces, cell[start:]]


def _headers_for(column: _Column, first_suffix: int) -> Iterator[str]:
    """Ever less plain ones, for when the plain one is taken."""
    name = ".".join(column.path)[:_LONGEST_HEADER].strip()
    part = f" (part {column.part})" if column.part > 1 else ""
    header = f"profile.{name}{part}" if column.section == _PROFILE else f"{name}{part}"
    if name:
        yield header
    if column.section == _ATTRIBUTE:
        yield (header := f"attributes.{header}")
    yield from (f"{header} ({number})" for number in count(first_suffix))
