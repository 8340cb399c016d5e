"""The groups above and below one group, as far as a drawing has room for them.

Which group contains which is left to `steps.py`.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple
from uuid import UUID

from app.core.database import array_literal, sql
from app.core.paging import Paging
from app.mirror.read.bookmarks import Window
from app.mirror.read.groups.memberships import Group
from app.mirror.read.groups.roster_pages import page_from_roster
from app.mirror.read.groups.steps import NOW
from app.mirror.read.rows import ResourceRow, rows_in_order
from app.mirror.write.rosters import Source, source_of

# On each side of the group.
_MOST_LEVELS = 6
_MOST_IN_A_LEVEL = 12
_MOST_GROUPS = 24
_MOST_CONTAINMENTS = 120
# More than can be drawn, so a list that is cut here still shows that something is left out.
_MOST_NEIGHBOURS = 2 * _MOST_GROUPS + 2
# A roster that no worker has kept up takes time. After this long, no further one is opened.
_ROSTER_SECONDS = 2

_NEIGHBOURS = f"""
SELECT reached.id::text, found.* FROM connector_resource reached, LATERAL (
    SELECT next.id::text, next.external_id, next.display_name FROM {{step}}
      AND next.resource_type = 'group' AND next.stale_since IS NULL {{condition}}
    LIMIT {_MOST_NEIGHBOURS}
) found
WHERE reached.id = ANY(%(starts)s::uuid[]) AND reached.stale_since IS NULL
"""
_ABOVE = _NEIGHBOURS.format(step=NOW.groups_of_reached, condition="")
_BELOW = _NEIGHBOURS.format(step=NOW.members_of_reached, condition="")
_ABOVE_AMONG = _NEIGHBOURS.format(
    step=NOW.groups_of_reached, condition="AND m.group_id = ANY(%(among)b::text[])"
)


class Containment(NamedTuple):
    """By resource ids: `inner` is a direct member of `outer`."""

    outer: str
    inner: str


@dataclass
class Nesting:
    start: str
    # By resource id, beginning with `start`.
    groups: dict[str, Group]
    containments: list[Containment] = field(default_factory=list)
    # Where it is cut.
    with_more_above: set[str] = field(default_factory=set)
    with_more_below: set[str] = field(default_factory=set)
    # Those of the latter whose members could not be read in time, so that they may have no more.
    unopened: set[str] = field(default_factory=set)

    def inside(self, group_id: str) -> list[Group]:
        return [self.groups[link.inner] for link in self.containments if link.outer == group_id]


def nesting_of(group: ResourceRow) -> Nesting:
    """Where it meets a large group, this may commit the caller's transaction."""
    return _Survey(group).complete()


class _Survey:
    def __init__(self, group: ResourceRow) -> None:
        start = str(group.id)
        self._nesting = Nesting(start, {start: Group(start, group.external_id, group.display_name)})
        self._connector_id = group.connector_id
        self._gives_up_at = time.monotonic() + _ROSTER_SECONDS
        # Those by which a group was first reached, and those to a group that found no room.
        self._followed: list[Containment] = []
        self._passed_over: dict[Containment, bool] = {}

    def complete(self) -> Nesting:
        nesting = self._nesting
        self._spread(upwards=True)
        self._spread(upwards=False)
        if not self._followed and not self._passed_over:
            return nesting
        drawn = list(nesting.groups.values())
        # Those come first without which a group would float free.
        links = list(dict.fromkeys([*self._followed, *sorted(self._among(drawn, drawn))]))
        nesting.containments = links[:_MOST_CONTAINMENTS]
        for link in links[_MOST_CONTAINMENTS:]:
            nesting.with_more_above.add(link.inner)
            nesting.with_more_below.add(link.outer)
        for link, upwards in self._passed_over.items():
            if upwards and link.outer not in nesting.groups:
                nesting.with_more_above.add(link.inner)
            elif link.inner not in nesting.groups:
                nesting.with_more_below.add(link.outer)
        return nesting

    def _spread(self, upwards: bool) -> None:
        """Level by level. A group on a cycle is reached on both sides, and drawn once."""
        groups = self._nesting.groups
        level, reached = [self._nesting.start], {self._nesting.start}
        for depth in range(_MOST_LEVELS + 1):
            found = self._neighbours(_ABOVE, level) if upwards else self._below(level)
            room = min(_MOST_IN_A_LEVEL, _MOST_GROUPS + 1 - len(reached))
            level = []
            for near, far in _in_turns(found):
                link = Containment(far.id, near) if upwards else Containment(near, far.id)
                if far.id not in reached and depth < _MOST_LEVELS and len(level) < room:
                    groups[far.id] = far
                    reached.add(far.id)
                    level.append(far.id)
                    self._followed.append(link)
                else:
                    self._passed_over[link] = upwards
            if not level:
                return

    def _below(self, level: Sequence[str]) -> list[tuple[str, Group]]:
        sources = {group_id: source_of(UUID(group_id), or_has_roster=True) for group_id in level}
        found = self._neighbours(_BELOW, [id_ for id_, source in sources.items() if not source])
        for group_id, source in sources.items():
            if source:
                found += [(group_id, inner) for inner in self._in_large(source)]
        return found

    def _in_large(self, source: Source) -> list[Group]:
        """Without users, a roster gives every group that may be meant. The rules then decide."""
        outer = self._nesting.groups[str(source.group_id)]
        window, page = Window(Paging(page_size=_MOST_NEIGHBOURS)), None
        if time.monotonic() < self._gives_up_at:
            page = page_from_roster(source._replace(users_id=None), False, window)
        if page is None:
            self._nesting.unopened.add(outer.id)
        if page is None or page.bookmark:
            self._nesting.with_more_below.add(outer.id)
        rows = rows_in_order(page.items, brief=True) if page else []
        listed = [Group(str(row.id), row.external_id, row.display_name) for row in rows]
        meant = {link.inner for link in self._among([outer], listed)}
        return [group for group in listed if group.id in meant]

    def _among(self, outer: Sequence[Group], inner: Sequence[Group]) -> list[Containment]:
        """Looks upwards, which is quick however many members the outer groups have."""
        among = [group.external_id for group in outer]
        found = self._neighbours(_ABOVE_AMONG, [group.id for group in inner], among=among)
        return [Containment(group.id, inner_id) for inner_id, group in found]

    def _neighbours(
        self, statement: str, starts: Sequence[str], **parameters: object
    ) -> list[tuple[str, Group]]:
        parameters |= {"connector": self._connector_id, "starts": array_literal(starts)}
        rows = sql(statement, parameters) if starts else ()
        return [(start, Group(*group)) for start, *group in rows]


def _in_turns(found: Sequence[tuple[str, Group]]) -> list[tuple[str, Group]]:
    """Every group's first neighbour by name, then every group's second, so that all get room."""
    by_name = sorted(found, key=lambda pair: (pair[1].display_name.casefold(), pair[1].id))
    turns: defaultdict[str, Iterator[int]] = defaultdict(count)
    return sorted(by_name, key=lambda pair: next(turns[pair[0]]))
