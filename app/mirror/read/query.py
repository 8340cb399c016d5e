"""Which resources a list or an export holds: the `Query`, and the SQL that runs it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Select, false, func, or_, select, union_all

from app.core.database import db, planning_without, release_connection
from app.core.paging import Paged, Paging, count_rows
from app.core.text import is_storable
from app.mirror.models import Collection, Resource, SearchEntry
from app.mirror.read.rows import SELECT_ROWS, ResourceRow, load_rows
from app.mirror.read.search_text import SEPARATOR, fold

# Up to this many matches are quicker to sort than to find by walking the names in order.
_FEW_MATCHES = 10_000
_TRIGRAM = 3
_BATCH = 1000


@dataclass(frozen=True)
class Query:
    # A literal substring of the name, the email or the external id, in any letter case.
    search: str = ""
    # None matches both stale and live resources.
    stale: bool | None = None

    def conditions(self) -> list[ColumnElement[bool]]:
        """Compiles the query to conditions on the search table."""
        conditions = [] if self.stale is None else [SearchEntry.stale == self.stale]
        text = fold(self.search)
        if SEPARATOR in text or not is_storable(text):
            conditions.append(SearchEntry.resource_id.is_(None))
        elif len(text) >= _TRIGRAM:
            conditions.append(SearchEntry.haystack.contains(text, autoescape=True))
        elif text:
            # Too short for the trigram index, which LIKE would read whole. `strpos` avoids it.
            conditions.append(func.strpos(SearchEntry.haystack, text) > 0)
        return conditions


def page_of_matches(collections: Sequence[Collection], query: Query, paging: Paging) -> Paged[UUID]:
    """Returns their ids, ordered by display name."""
    total = _count(collections, query)
    if paging.offset >= total:
        return Paged([], total, paging)
    size = min(paging.page_size, total - paging.offset)
    # The far half is read from the end, so that the last page is as quick as the first.
    backwards = paging.offset > total / 2
    skip = total - paging.offset - size if backwards else paging.offset
    if query.search and total <= _FEW_MATCHES:
        entries = _matches(collections, query).cte().prefix_with("MATERIALIZED").select()
    else:
        heads = (
            _ordered(_entries(query).filter_by(collection_id=c.id), backwards).limit(skip + size)
            for c in collections
        )
        entries = union_all(*heads).subquery().select()
    ids = db.session.scalars(_ordered(entries, backwards).offset(skip).limit(size)).all()
    return Paged(ids[::-1] if backwards else ids, total, paging)


def all_matches(collections: Sequence[Collection], query: Query) -> Iterator[list[ResourceRow]]:
    """Lazy batches, by collection and external id. No connection is held between two."""
    statement = SELECT_ROWS.order_by(Resource.external_id).limit(_BATCH)
    if conditions := query.conditions():
        statement = statement.join(SearchEntry, SearchEntry.resource_id == Resource.id)
        statement = statement.where(*conditions)
    # Read now: the collections' session may have ended when the batches are consumed.
    statements = [
        statement.where(
            Resource.connector_id == c.connector_id, Resource.resource_type == c.resource_type
        )
        for c in collections
    ]
    return chain.from_iterable(map(_batches, statements))


def _batches(statement: Select[*tuple[Any, ...]]) -> Iterator[list[ResourceRow]]:
    last_id = ""
    while True:
        rows = load_rows(statement.where(Resource.external_id > last_id))
        release_connection()
        if not rows:
            return
        last_id = rows[-1].external_id
        yield rows


def _count(collections: Sequence[Collection], query: Query) -> int:
    if query.search:
        return _count_matches(collections, query)
    live = 0 if query.stale is True else sum(c.live_count for c in collections)
    stale = 0 if query.stale is False else sum(c.stale_count for c in collections)
    return live + stale


def _count_matches(collections: Sequence[Collection], query: Query) -> int:
    # A plain index scan would visit the rows by name, which takes twice as long.
    with planning_without("indexscan"):
        return count_rows(_matches(collections, query))


def _entries(query: Query) -> Select[Any, Any]:
    return select(SearchEntry.resource_id, SearchEntry.sort_key).where(*query.conditions())


def _matches(collections: Sequence[Collection], query: Query) -> Select[Any, Any]:
    """The search table has no row-level security, so each id is checked in the collection table.

    That takes a subquery per collection. Given one array, the planner would assume ten collections
    and read the whole search table.
    """
    visible = (
        select(Collection.id).filter_by(id=c.id).scalar_subquery()
        for c in collections
        if c.live_count or c.stale_count
    )
    return _entries(query).where(or_(false(), *(SearchEntry.collection_id == v for v in visible)))


def _ordered(entries: Select[*tuple[Any, ...]], backwards: bool) -> Select[*tuple[Any, ...]]:
    keys = (entries.selected_columns.sort_key, entries.selected_columns.resource_id)
    return entries.order_by(*(key.desc() if backwards else key for key in keys))
