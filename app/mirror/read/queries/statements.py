"""The three statements of a query: its count, a page found by sorting, and one found by walking."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import (
    Boolean,
    Select,
    Text,
    case,
    cast,
    func,
    literal_column,
    null,
    select,
    true,
    tuple_,
    union_all,
)

from app.mirror.models import IN_ORDER_OF_UPDATE
from app.mirror.read.bookmarks import Bookmark, Window, refused_cursor
from app.mirror.read.queries.filter_conditions import is_about_facts
from app.mirror.read.queries.filter_grammar import terms_of
from app.mirror.read.queries.query import Query
from app.mirror.read.queries.tables import Searched, Start, Tables

# A page's rows have `key` and `id`.
Statement = Select[*tuple[Any, ...]]


def counting(collections: Sequence[Searched], query: Query, most_ids: int) -> Statement:
    """Gives the count and, if there are no more than `most_ids`, an array literal of their ids."""
    found = _all(collections, query, is_keyed=False).subquery()
    ids = case((func.count() <= most_ids, cast(func.array_agg(found.c.id), Text)))
    return select(func.count(), ids if most_ids else null()).select_from(found)


def sorting(
    collections: Sequence[Searched], query: Query, window: Window, among_ids: bool
) -> Statement:
    """Every row has the `total`, and an empty page is one row without an id."""
    found = _all(collections, query, among_ids=among_ids).cte().prefix_with("MATERIALIZED")
    rest = _ordered(_after(found.select(), query, window.after), query.is_descending)
    page = rest.offset(window.offset).limit(window.limit).subquery()
    counted = select(func.count().label("total")).select_from(found).subquery()
    both = select(page, counted).select_from(counted.outerjoin(page, true()))
    return _ordered(both, query.is_descending)


def walking(
    collections: Sequence[Searched],
    query: Query,
    after: Bookmark | None,
    rows: range,
    backwards: bool,
) -> Statement:
    heads = (
        _ordered(_after(_in_order(collection, query), query, after), backwards).limit(rows.stop)
        for collection in collections
    )
    merged = _ordered(union_all(*heads).subquery().select(), backwards)
    return merged.offset(rows.start).limit(len(rows))


def _all(
    collections: Sequence[Searched], query: Query, among_ids: bool = False, is_keyed: bool = True
) -> Statement:
    tables = Tables(collections, "ids" if among_ids else _start_for(collections, query))
    key = [query.sort_key(tables).label("key")] if is_keyed else []
    return tables.select([*key, tables.id.label("id")], *query.conditions(tables))


def _start_for(collections: Sequence[Searched], query: Query) -> Start:
    """The search table, if some condition on it rules resources out before they are parsed."""
    if query.is_indexed and any(collection.is_large for collection in collections):
        return "matching entries"
    if query.filter is None or query.q or query.search:
        return "entries"
    return "entries" if any(map(is_about_facts, terms_of(query.filter))) else "resources"


def _in_order(collection: Searched, query: Query) -> Statement:
    tables = Tables([collection], "entries" if query.sorted_by == "displayName" else "resources")
    columns = [query.sort_key(tables).label("key"), tables.id.label("id")]
    conditions = list(query.conditions(tables))
    if query.sorted_by == "updatedAt":
        in_index = literal_column(IN_ORDER_OF_UPDATE, Boolean)
        conditions += [tables.resource.collection_id == collection.id, in_index]
    return tables.select(columns, *conditions)


def _after(rows: Statement, query: Query, bookmark: Bookmark | None) -> Statement:
    if bookmark is None:
        return rows
    key = _as_time(bookmark.name) if query.sorted_by == "updatedAt" else bookmark.name
    place = tuple_(rows.selected_columns["key"], rows.selected_columns["id"])
    last = key, bookmark.id
    return rows.where(place < last if query.is_descending else place > last)


def _ordered(rows: Statement, backwards: bool) -> Statement:
    keys = (rows.selected_columns["key"], rows.selected_columns["id"])
    return rows.order_by(*(key.desc() if backwards else key for key in keys))


def _as_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise refused_cursor() from None
