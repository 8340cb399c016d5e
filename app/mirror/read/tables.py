"""The rows that a query looks at: a resource and its search entry.

A statement starts from one table, or from a list of ids, and reaches the other by one index probe
for each row. Left to choose a join, the planner may take a new collection for a single row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

from sqlalchemy import (
    ARRAY,
    ColumnCollection,
    ColumnElement,
    FromClause,
    Select,
    Text,
    Uuid,
    cast,
    func,
    literal,
    or_,
    select,
    true,
)

from app.core.database import array_literal
from app.mirror.models import Collection, Resource, SearchEntry

Start = Literal["entries", "resources"] | Sequence[str]

_ENTRIES, _RESOURCES = SearchEntry.__table__, Resource.__table__


class Tables:
    """For collections of one resource type. A table is joined only if something asks for it."""

    def __init__(self, collections: Sequence[Collection], start: Start) -> None:
        self.resource_type = collections[0].resource_type
        self._collections, self._start = collections, start
        self._from: FromClause
        self.id: ColumnElement[Any]
        if start == "entries":
            self._from, self.id = _ENTRIES, _ENTRIES.c.resource_id
        elif start == "resources":
            self._from, self.id = _RESOURCES, _RESOURCES.c.id
        else:
            ids = cast(literal(array_literal(start), Text), ARRAY(Uuid))
            self._from = func.unnest(ids).table_valued("id").render_derived()
            self.id = self._from.c.id

    @cached_property
    def entry(self) -> ColumnCollection[str, Any]:
        return self._reach(_ENTRIES, _ENTRIES.c.resource_id)

    @cached_property
    def resource(self) -> ColumnCollection[str, Any]:
        return self._reach(_RESOURCES, _RESOURCES.c.id)

    def is_stale(self, stale: bool) -> ColumnElement[bool]:
        if self._start == "resources":
            since: ColumnElement[Any] = self.resource.stale_since
            return since.is_not(None) if stale else since.is_(None)
        is_as_wanted: ColumnElement[bool] = self.entry.stale == stale
        return is_as_wanted

    def select(
        self, columns: Sequence[ColumnElement[Any]], *conditions: ColumnElement[bool]
    ) -> Select[*tuple[Any, ...]]:
        """Call it last, when the columns and conditions have asked for their tables."""
        is_in_collections = or_(*map(self._is_in, self._collections))
        return select(*columns).select_from(self._from).where(is_in_collections, *conditions)

    def _is_in(self, collection: Collection) -> Any:
        if self._start == "resources":
            is_of_type = self.resource.resource_type == self.resource_type
            return (self.resource.connector_id == collection.connector_id) & is_of_type
        # The search table has no row-level security, so the id is checked in a table that has.
        # Given one array for all of them, the planner would assume ten, and read the whole table.
        visible = select(Collection.id).filter_by(id=collection.id).scalar_subquery()
        return self.entry.collection_id == visible

    def _reach(self, table: FromClause, key: ColumnElement[Any]) -> ColumnCollection[str, Any]:
        if key is self.id:
            return table.c
        found = select(table).where(key == self.id).limit(1).lateral()
        self._from = self._from.join(found, true())
        return found.c
