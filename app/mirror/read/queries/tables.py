"""The rows that a query looks at: a resource and its search entry.

A statement starts from one table, or from a list of ids, and reaches the other by one index probe
for each row. Left to choose a join, the planner may take a new collection for a single row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple
from uuid import UUID

from sqlalchemy import (
    ARRAY,
    ColumnCollection,
    ColumnElement,
    FromClause,
    Select,
    Text,
    Uuid,
    bindparam,
    cast,
    func,
    or_,
    select,
    true,
)

from app.mirror.models import Collection, Resource, SearchEntry

# "matching entries" come from a GIN index, and "ids" from the parameter of that name.
Start = Literal["entries", "matching entries", "resources", "ids"]

_ENTRIES, _RESOURCES = SearchEntry.__table__, Resource.__table__
# A smaller collection is quicker to read whole than an index that every workspace fills.
_LARGE = 2000


class Searched(NamedTuple):
    """What a statement needs of a collection."""

    id: UUID
    connector_id: UUID
    resource_type: str
    is_large: bool

    @classmethod
    def of(cls, collection: Collection) -> "Searched":
        is_large = collection.live_count + collection.stale_count >= _LARGE
        return cls(collection.id, collection.connector_id, collection.resource_type, is_large)


class Tables:
    """A table is joined only if something asks for it."""

    def __init__(self, collections: Sequence[Searched], start: Start) -> None:
        self._collections, self._start = collections, start
        self._from: FromClause
        self.id: ColumnElement[Any]
        if start in ("entries", "matching entries"):
            self._from, self.id = _ENTRIES, _ENTRIES.c.resource_id
        elif start == "resources":
            self._from, self.id = _RESOURCES, _RESOURCES.c.id
        else:
            ids = cast(bindparam("ids", type_=Text), ARRAY(Uuid))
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
        if self._start == "matching entries":
            # In a form that no index serves, or the planner would list the whole collection too.
            is_in_collections = is_in_collections.is_(true())
        return select(*columns).select_from(self._from).where(is_in_collections, *conditions)

    def _is_in(self, collection: Searched) -> Any:
        if self._start == "resources":
            is_of_type = self.resource.resource_type == collection.resource_type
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
