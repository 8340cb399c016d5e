"""Runs a `Query`: counts its matches, and finds the ids of one page of them.

Many matches are paged by walking an index in the wanted order. Few, or those whose order no index
has, are all found in one pass and then sorted.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from typing import Any
from uuid import UUID

from psycopg.errors import QueryCanceled
from sqlalchemy import (
    Boolean,
    CompoundSelect,
    Row,
    Select,
    func,
    literal_column,
    select,
    true,
    tuple_,
    union_all,
)
from sqlalchemy.exc import OperationalError

from app.core.database import current_workspace_id, db, planning_without, release_connection, sql
from app.core.errors import SyncsteadError, Unavailable
from app.core.lock_waits import one_at_a_time
from app.core.paging import Paging
from app.core.settings import current_settings
from app.mirror.models import IN_ORDER_OF_UPDATE, Collection
from app.mirror.read.bookmarks import Bookmark, Continued, Window, refused_cursor
from app.mirror.read.filtering.conditions import is_among_facts
from app.mirror.read.filtering.grammar import And, Filter, paths_in
from app.mirror.read.finding import holders_of
from app.mirror.read.memberships import all_member_ids
from app.mirror.read.pending import is_being_scrubbed
from app.mirror.read.query import Query
from app.mirror.read.rows import ResourceRow, rows_in_order
from app.mirror.read.tables import Start, Tables
from app.mirror.write.stored import walking_an_index

# Up to this many matches are quicker to sort than to find by walking an index.
_FEW_MATCHES = 10_000
# Where finding them means parsing every resource, a walk pays once they fill this many pages.
_FEW_PAGES = 10
_FEW_COMPARISONS = 5
# An export loads this many resources at a time, and finds far more, since that may take a scan.
_BATCH = 1000
_IDS_AT_ONCE = 25_000


class Reshaping(Unavailable):
    code = "reshaping"


class QueryTimeout(SyncsteadError):
    status = 503
    code = "query_timeout"


def page_of_matches(
    collections: Sequence[Collection], query: Query, window: Window, total: int | None = None
) -> Continued[UUID]:
    """`total` is what an earlier page counted, which saves counting again."""
    filled = [c for c in collections if c.live_count or c.stale_count]
    if query.needs_profiles:
        require_searchable(filled)
    _refuse_excluded_attributes(filled, query)
    if not filled:
        return window.page(0, [], [])
    matches = _Matches(filled, query)
    if query.selects_all:
        return matches.walk(window, _size(filled, query.stale))
    with matches.within_limits():
        if query.email or query.member_of:
            return matches.sort(window, among=matches.candidates())
        if total is None and not (query.q or matches.parses_resources):
            total = matches.count()
        few = _FEW_PAGES * window.paging.page_size if matches.parses_resources else _FEW_MATCHES
        if total is None or total <= few or query.is_ranked:
            return matches.sort(window)
        return matches.walk(window, total)


def all_matches(
    collections: Sequence[Collection], query: Query
) -> tuple[int, Iterator[list[ResourceRow]]]:
    """Their number, and lazy batches of them. No connection is held between two.

    Without a sort or `q`, they come by collection and external id.
    """
    if query.sort or query.q:
        parts = [list(collections)]
    else:
        parts, query = (
            [[collection] for collection in collections],
            replace(query, sort="externalId"),
        )
    # Now, while a refusal can still be the answer, and the collections' session is open.
    firsts = [page_of_matches(part, query, Window(Paging(page_size=_BATCH))) for part in parts]
    ids = [[collection.id for collection in part] for part in parts]
    batches = map(partial(_batches, query), ids, firsts)
    return sum(first.total for first in firsts), chain.from_iterable(batches)


def _batches(
    query: Query, collection_ids: list[UUID], page: Continued[UUID]
) -> Iterator[list[ResourceRow]]:
    while True:
        for start in range(0, len(page.items), _BATCH):
            rows = rows_in_order(page.items[start : start + _BATCH])
            release_connection()
            yield rows
        if page.bookmark is None:
            return
        collections = db.session.scalars(
            select(Collection).where(Collection.id.in_(collection_ids))
        )
        window = Window(Paging(page_size=_IDS_AT_ONCE), page.bookmark)
        page = page_of_matches(collections.all(), query, window, page.total)


def require_searchable(collections: Sequence[Collection]) -> None:
    """An older release keeps no facts or keys, so a query would miss people, or include leavers."""
    if not all(c.is_searchable and c.shaped_position == c.feed_position for c in collections):
        raise Reshaping("A worker is still indexing these resources after an upgrade. Try again.")


def _refuse_excluded_attributes(collections: Sequence[Collection], query: Query) -> None:
    reads_attributes = query.filter and any(len(path) > 1 for path in paths_in(query.filter))
    if reads_attributes and any(map(is_being_scrubbed, collections)):
        raise Reshaping(
            "New attribute rules are being applied to these resources, and a filter could still "
            "match what they exclude. Try again shortly."
        )


def _size(collections: Sequence[Collection], stale: bool | None) -> int:
    live = 0 if stale is True else sum(c.live_count for c in collections)
    return live + (0 if stale is False else sum(c.stale_count for c in collections))


class _Matches:
    def __init__(self, collections: Sequence[Collection], query: Query) -> None:
        self._collections, self._query = collections, query
        type_of = attrgetter("resource_type")
        self._by_type = {
            name: list(alike) for name, alike in groupby(sorted(collections, key=type_of), type_of)
        }
        self.parses_resources = query.filter is not None and not all(
            _is_about_facts(query.filter, name) for name in self._by_type
        )

    @contextmanager
    def within_limits(self) -> Iterator[None]:
        """Scans take turns, so that they cannot use up the connections."""
        query = self._query
        if query.email and not query.member_of:
            yield
            return
        is_long = self.parses_resources or query.member_of
        line = "long walks" if query.member_of else "scans"
        turn = one_at_a_time((line, current_workspace_id())) if is_long else nullcontext()
        with turn, _timeout(current_settings().query_timeout_seconds):
            yield

    def candidates(self) -> list[str]:
        """The ids of the resources that `email` and `member_of` leave."""
        query, found = self._query, []
        if query.email:
            holders = holders_of(self._collections, [query.email], query.searched_fields)
            found.append({holder.id for holder in holders})
        if query.member_of:
            connector_ids = {collection.connector_id for collection in self._collections}
            found.append({m for c in connector_ids for m in all_member_ids(c, query.member_of)})
        return sorted(set.intersection(*found))

    def count(self) -> int:
        counting = select(func.count()).select_from(self._all(None, is_keyed=False).subquery())
        # A plain index scan would visit the rows by name, which takes twice as long.
        with planning_without("indexscan"):
            return int(self._run(counting)[0][0])

    def sort(self, window: Window, among: list[str] | None = None) -> Continued[UUID]:
        if among == []:
            return window.page(0, [], [])
        found = self._all(among).cte().prefix_with("MATERIALIZED")
        bounds, backwards = window.parameters(), self._query.is_descending
        rest = _ordered(self._after(found.select(), window.after), backwards)
        page = rest.offset(bounds["offset"]).limit(bounds["limit"]).subquery()
        counted = select(func.count().label("total")).select_from(found).subquery()
        both = select(page, counted).select_from(counted.outerjoin(page, true()))
        rows = self._run(_ordered(both, backwards))
        return _page_of(window, rows[0].total, [row for row in rows if row.id])

    def walk(self, window: Window, total: int) -> Continued[UUID]:
        bounds, backwards = window.parameters(), self._query.is_descending
        skip, size = bounds["offset"], bounds["limit"]
        if skip >= total and not window.after:
            return window.page(total, [], [])
        # The far half is read from the end, so that the last page is as quick as the first.
        if from_the_end := skip > total / 2:
            size = min(size, total - skip)
            skip, backwards = total - skip - size, not backwards
        heads = (
            _ordered(self._after(self._in_order(c), window.after), backwards).limit(skip + size)
            for c in self._collections
        )
        merged = _ordered(union_all(*heads).subquery().select(), backwards)
        with walking_an_index():
            rows = self._run(merged.offset(skip).limit(size))
        return _page_of(window, total, rows[::-1] if from_the_end else rows)

    def _run(self, statement: Select[*tuple[Any, ...]]) -> Sequence[Row[Any]]:
        # SQLAlchemy keeps hundreds of compiled statements, and a long filter's takes megabytes.
        wanted = self._query.filter
        is_long = wanted is not None and len(list(paths_in(wanted))) > _FEW_COMPARISONS
        options = {"compiled_cache": None} if is_long else {}
        return db.session.connection().execute(statement, execution_options=options).all()

    def _all(self, among: list[str] | None, is_keyed: bool = True) -> CompoundSelect[Any]:
        parts = []
        for name, collections in self._by_type.items():
            tables = Tables(collections, among or self._start_for(name))
            key = [self._query.sort_key(tables).label("key")] if is_keyed else []
            conditions = list(self._query.conditions(tables))
            parts.append(tables.select([*key, tables.id.label("id")], *conditions))
        return union_all(*parts)

    def _start_for(self, resource_type: str) -> Start:
        """The search table, if some condition on it rules resources out before they are parsed."""
        query = self._query
        if query.filter is None or query.q or query.search:
            return "entries"
        parts = query.filter.conditions if isinstance(query.filter, And) else (query.filter,)
        return "entries" if any(_is_about_facts(p, resource_type) for p in parts) else "resources"

    def _in_order(self, collection: Collection) -> Select[*tuple[Any, ...]]:
        query = self._query
        tables = Tables(
            [collection], "entries" if query.sorted_by == "displayName" else "resources"
        )
        columns = [query.sort_key(tables).label("key"), tables.id.label("id")]
        conditions = list(query.conditions(tables))
        if query.sorted_by == "updatedAt":
            in_index = literal_column(IN_ORDER_OF_UPDATE, Boolean)
            conditions += [tables.resource.collection_id == collection.id, in_index]
        return tables.select(columns, *conditions)

    def _after(
        self, rows: Select[*tuple[Any, ...]], bookmark: Bookmark | None
    ) -> Select[*tuple[Any, ...]]:
        if bookmark is None:
            return rows
        key = _as_time(bookmark.name) if self._query.sorted_by == "updatedAt" else bookmark.name
        place, last = (
            tuple_(rows.selected_columns["key"], rows.selected_columns["id"]),
            (key, bookmark.id),
        )
        return rows.where(place < last if self._query.is_descending else place > last)


def _is_about_facts(condition: Filter, resource_type: str) -> bool:
    return all(is_among_facts(path, resource_type) for path in paths_in(condition))


def _ordered(rows: Select[*tuple[Any, ...]], backwards: bool) -> Select[*tuple[Any, ...]]:
    keys = (rows.selected_columns["key"], rows.selected_columns["id"])
    return rows.order_by(*(key.desc() if backwards else key for key in keys))


def _page_of(window: Window, total: int, rows: Sequence[Row[Any]]) -> Continued[UUID]:
    return window.page(total, [row.id for row in rows], [str(row.key) for row in rows])


def _as_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise refused_cursor() from None


@contextmanager
def _timeout(seconds: float) -> Iterator[None]:
    sql(f"SET LOCAL statement_timeout = {max(1, round(seconds * 1000))}")
    try:
        yield
    except OperationalError as error:
        if not isinstance(error.orig, QueryCanceled):
            raise
        db.session.rollback()
        raise QueryTimeout(
            f"This query took more than {seconds:g} seconds, and was stopped. Name one connector "
            "and type, use fewer comparisons of attributes, or add one of a standard profile field."
        ) from None
    sql("SET LOCAL statement_timeout TO DEFAULT")
