"""Lays nested groups out in columns, each group to the left of those that it contains."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from app.mirror.read.groups.memberships import Group
from app.mirror.read.groups.nesting import Containment, Nesting

# In pixels.
_BOX_WIDTH, _BOX_HEIGHT = 168, 34
_COLUMN_GAP, _ROW_GAP = 52, 12
_MARGIN_X, _MARGIN_Y = 28, 18
# A line that closes a cycle runs this much lower, so that it does not hide its opposite.
_RETURN_OFFSET = 9

# A group's id, or a line that only passes through the column.
_Slot = str | Containment


class Box(NamedTuple):
    group: Group
    x: int
    y: int


class Line(NamedTuple):
    # SVG path data, from the containing group to the contained one.
    path: str
    closes_cycle: bool


@dataclass(frozen=True)
class Drawing:
    width: int
    height: int
    boxes: list[Box]
    lines: list[Line]
    box_width = _BOX_WIDTH
    box_height = _BOX_HEIGHT


def draw(nesting: Nesting) -> Drawing:
    returning = _closing_cycles(nesting)
    spans = {
        link: (link.inner, link.outer) if link in returning else (link.outer, link.inner)
        for link in nesting.containments
        if link.inner != link.outer
    }
    column_of = _columns(list(nesting.groups), list(spans.values()))
    routes: dict[Containment, list[tuple[int, _Slot]]] = {
        link: [
            (column_of[left], left),
            *((column, link) for column in range(column_of[left] + 1, column_of[right])),
            (column_of[right], right),
        ]
        for link, (left, right) in spans.items()
    }
    middles, height = _middles(_ordered(column_of, list(routes.values())))
    boxes = [
        Box(nesting.groups[slot], _left_of(column), middle - _BOX_HEIGHT // 2)
        for (column, slot), middle in middles.items()
        if isinstance(slot, str)
    ]
    lines = [
        _line([(_left_of(place[0]), middles[place]) for place in route], link in returning)
        for link, route in routes.items()
    ]
    lines += [_loop(box) for box in boxes if Containment(box.group.id, box.group.id) in returning]
    return Drawing(max(box.x for box in boxes) + _BOX_WIDTH + _MARGIN_X, height, boxes, lines)


def _closing_cycles(nesting: Nesting) -> set[Containment]:
    """Without these no cycle is left. The search starts at the page's own group."""
    closing: set[Containment] = set()
    visited: set[str] = set()

    def visit(*trail: str) -> None:
        visited.add(trail[-1])
        for group in nesting.inside(trail[-1]):
            if group.id in trail:
                closing.add(Containment(trail[-1], group.id))
            elif group.id not in visited:
                visit(*trail, group.id)

    for group_id in nesting.groups:
        if group_id not in visited:
            visit(group_id)
    return closing


def _columns(group_ids: Sequence[str], spans: Sequence[tuple[str, str]]) -> dict[str, int]:
    before = {one: [left for left, right in spans if right == one] for one in group_ids}
    order = list(TopologicalSorter(before).static_order())
    column_of: dict[str, int] = {}
    for one in order:
        column_of[one] = max((column_of[left] + 1 for left in before[one]), default=0)
    # A short branch would otherwise begin at the far left, and need long lines.
    for one in reversed(order):
        after = (column_of[right] - 1 for left, right in spans if left == one)
        column_of[one] = min(after, default=column_of[one])
    return {one: column_of[one] for one in group_ids}


def _ordered(
    column_of: dict[str, int], routes: Sequence[Sequence[tuple[int, _Slot]]]
) -> list[list[_Slot]]:
    """Each slot goes near those that lead to it, so that few lines cross."""
    columns: list[dict[_Slot, list[_Slot]]] = [
        defaultdict(list) for _ in range(max(column_of.values()) + 1)
    ]
    for group_id, column in column_of.items():
        columns[column][group_id] = []
    for route in routes:
        for (_, source), (column, slot) in pairwise(route):
            columns[column][slot].append(source)
    ordered: list[list[_Slot]] = []
    for sources_of in columns:
        rows = {slot: row for row, slot in enumerate(ordered[-1] if ordered else ())}
        pull = {
            slot: fmean([rows[source] for source in sources] or [len(rows)])
            for slot, sources in sources_of.items()
        }
        ordered.append(sorted(pull, key=pull.__getitem__))
    return ordered


def _middles(columns: Sequence[Sequence[_Slot]]) -> tuple[dict[tuple[int, _Slot], int], int]:
    """How far down each slot's middle is, and the height of the whole."""

    def room_for(slot: _Slot) -> int:
        return _ROW_GAP + (_BOX_HEIGHT if isinstance(slot, str) else _RETURN_OFFSET)

    heights = [sum(map(room_for, slots)) for slots in columns]
    middles = {}
    for column, slots in enumerate(columns):
        top = _MARGIN_Y + (max(heights) - heights[column]) // 2
        for slot in slots:
            middles[column, slot] = top + room_for(slot) // 2
            top += room_for(slot)
    return middles, max(heights) + 2 * _MARGIN_Y


def _left_of(column: int) -> int:
    return _MARGIN_X + column * (_BOX_WIDTH + _COLUMN_GAP)


def _line(stops: Sequence[tuple[int, int]], closes_cycle: bool) -> Line:
    """`stops` are the left edge and the middle of each slot on its way, from left to right."""
    offset = _RETURN_OFFSET if closes_cycle else 0
    points = [(edge, y + offset) for x, y in stops for edge in (x, x + _BOX_WIDTH)][1:-1]
    if closes_cycle:
        points.reverse()
    curves = (
        f"C{(x1 + x2) // 2} {y1} {(x1 + x2) // 2} {y2} {x2} {y2}"
        for (x1, y1), (x2, y2) in pairwise(points)
    )
    return Line("M{} {}".format(*points[0]) + "".join(curves), closes_cycle)


def _loop(box: Box) -> Line:
    """Around the upper right corner of a group that lists itself."""
    return Line(f"M{box.x + _BOX_WIDTH} {box.y + 8}c26 0 8 -34 -14 -8", closes_cycle=True)
