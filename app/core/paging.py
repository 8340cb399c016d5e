"""One page of a list, as the API and the dashboard both show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from sqlalchemy import Select, func, select

from app.core.database import db

ItemT = TypeVar("ItemT")


@dataclass(frozen=True)
class Paging:
    page: int = 1
    page_size: int = 20

    @property
    def offset(self) -> int:
        return (self.page - 1) * self.page_size


@dataclass(frozen=True)
class Paged(Generic[ItemT]):
    items: Sequence[ItemT]
    total: int
    paging: Paging

    @property
    def page_count(self) -> int:
        return max(1, -(-self.total // self.paging.page_size))


def page_of(items: Sequence[ItemT], paging: Paging) -> Paged[ItemT]:
    return Paged(items[paging.offset : paging.offset + paging.page_size], len(items), paging)


def count_rows(query: Select[ItemT]) -> int:
    counting = select(func.count()).select_from(query.order_by(None).subquery())
    return db.session.execute(counting).scalar_one()


def paginate(query: Select[ItemT], paging: Paging) -> Paged[ItemT]:
    total = count_rows(query)
    if paging.offset >= total:
        return Paged([], total, paging)
    items = db.session.scalars(query.offset(paging.offset).limit(paging.page_size)).all()
    return Paged(items, total, paging)
