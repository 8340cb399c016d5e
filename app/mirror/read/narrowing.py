"""What a token's `fields` leave of resources, of their changes, and of the ways to ask for them.

Its `collections` need nothing here: row-level security hides the others.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

from app.core.errors import FieldProblem, Forbidden
from app.mirror.read.queries.filter_grammar import ACTIVE, paths_in
from app.mirror.read.queries.finding import EMAIL, EMAILS
from app.mirror.read.queries.query import Query
from app.mirror.read.rows import ResourceRow
from app.mirror.read.search_text import WORD_FIELDS
from app.records.attribute_paths import Path
from app.records.fields import Fields, field_name, parse_field
from app.records.member_types import MEMBER_TYPES
from app.records.record import GROUP, ROLE, USER

NAME = ("displayName",)

_ALWAYS = (("id",), ("externalId",), ("resourceType",), ("staleSince",))
_MEMBERS = ("attributes", "members")
# What a replica's answers rest on, by resource type.
_DECISIVE_LISTS = {
    GROUP: _MEMBERS,
    USER: ("attributes", "groups"),
    ROLE: ("attributes", "permissions"),
}
# Replicas deny by what these records say, so leaving a field out could grant access.
_NEVER_NARROWED = ("profile", "membership")


class FieldForbidden(Forbidden):
    code = "field_forbidden"


class Narrowing:
    def __init__(self, granted: tuple[str, ...] | None) -> None:
        self.fields = None if granted is None else _fields(granted)

    def allows(self, path: Path) -> bool:
        return self.fields is None or self.fields.covers(path)

    def require(self, parameter: str, *any_of: Path) -> None:
        if not any(map(self.allows, any_of)):
            problem = f"needs {' or '.join(map(field_name, any_of))}, which this token may not read"
            raise FieldForbidden(f"{parameter} {problem}.", [FieldProblem(parameter, problem)])

    @property
    def searchable(self) -> tuple[Path, ...]:
        return tuple(filter(self.allows, WORD_FIELDS))

    def admit(self, query: Query) -> Query:
        """Raises Forbidden if its matches, or their order, would depend on a hidden field."""
        if self.fields is None:
            return query
        for parameter, any_of in _needs_of(query):
            self.require(parameter, *any_of)
        sort = query.sort or (None if self.allows(NAME) else "externalId")
        return replace(query, sort=sort, searched_fields=self.searchable)

    def document(self, whole: dict[str, Any]) -> dict[str, Any]:
        fields = self._fields_of(whole["resourceType"])
        return fields.pick(whole) if fields else whole

    def entity(self, whole: dict[str, Any], row: ResourceRow) -> dict[str, Any]:
        """For the feed: with the keys that replicas need, and so that they grant no more."""
        fields = self._fields_of(row.resource_type)
        if fields is None:
            return whole | {"etag": f"{row.seq}-{row.sync_hash[:8].hex()}"}
        # The hash would let someone test guesses of a hidden value.
        entity = {"attributes": {}, **fields.pick(whole), "etag": f"{row.seq}-0"}
        entity["updatedAt"] = whole["updatedAt"]
        decisive = _DECISIVE_LISTS.get(row.resource_type)
        if decisive and not fields.covers(decisive) and row.has_list(decisive[-1]):
            entity["withheld"] = [field_name(decisive)]
            # Without its own list, a group would have whoever claims to be in it. And without its
            # condition, a permission would always hold.
            if row.resource_type != USER:
                entity["attributes"][decisive[-1]] = []
        return entity

    def changes(self, resource_type: str, changes: list[Any]) -> list[Any]:
        """Of a history entry, or of a held change."""
        fields = self._fields_of(resource_type)
        if fields is None:
            return changes
        return [kept for change in changes if (kept := _kept_change(fields, change))]

    def _fields_of(self, resource_type: str) -> Fields | None:
        return None if resource_type in _NEVER_NARROWED else self.fields


@lru_cache(maxsize=256)
def _fields(granted: tuple[str, ...]) -> Fields:
    paths = [*_ALWAYS, *map(parse_field, granted)]
    # Without their types, a group's members could be taken for others with the same ids.
    types = [("attributes", MEMBER_TYPES)] if Fields(paths).covers(_MEMBERS) else []
    return Fields([*paths, *types])


def _needs_of(query: Query) -> Iterator[tuple[str, tuple[Path, ...]]]:
    """Each parameter, with fields of which the token needs one."""
    if query.filter:
        yield from (("filter", (path,)) for path in paths_in(query.filter))
    if query.search:
        yield from (("search", (path,)) for path in (NAME, EMAIL))
    if query.email:
        yield "email", (EMAIL, EMAILS)
    if query.q:
        yield "q", WORD_FIELDS
    if query.active is not None:
        yield "active", (ACTIVE,)
    if query.sort:
        yield "sort", ((query.sorted_by,),)


def _kept_change(fields: Fields, change: dict[str, Any]) -> dict[str, Any] | None:
    path = tuple(change["field"].split(".", 1))
    if fields.covers(path):
        return change
    old, new = (fields.pick_within(path, change.get(side)) for side in ("old", "new"))
    return None if old == new else {"field": change["field"], "old": old, "new": new}
