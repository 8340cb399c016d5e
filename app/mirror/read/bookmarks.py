"""Pages of an ordered list that can also be continued, however deep, from where the last ended."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import UUID

from app.core.errors import Invalid, SyncsteadError
from app.core.paging import ItemT, Paged, Paging


def refused_cursor() -> Invalid:
    return Invalid.field("cursor", "must be the nextCursor of an earlier answer, unchanged")


class Bookmark(NamedTuple):
    """The last of a page. It stays a place in the order if that resource changes or goes."""

    # What the list is ordered by, before the id.
    name: str
    id: UUID

    @classmethod
    def from_cursor(cls, cursor: str) -> "Bookmark":
        try:
            raw = base64.urlsafe_b64decode(cursor + "==")
            bookmark = cls(raw[16:].decode(), UUID(bytes=raw[:16]))
        except ValueError:
            bookmark = None
        if bookmark is None or "\0" in bookmark.name or bookmark.as_cursor() != cursor:
            raise refused_cursor()
        return bookmark

    def as_cursor(self) -> str:
        return base64.urlsafe_b64encode(self.id.bytes + self.name.encode()).decode().rstrip("=")


class OtherFields(SyncsteadError):
    status = 410
    code = "cursor_stale"


@dataclass(frozen=True)
class QueryCursor:
    """A bookmark among a query's matches. It would mislead with any other query."""

    query_digest: str
    # Of the token's `fields`, which decide where a query looks.
    fields_digest: str
    # What the first page counted.
    total: int
    bookmark: Bookmark

    @classmethod
    def read(cls, cursor: str, query_digest: str, fields_digest: str) -> "QueryCursor":
        parts = re.fullmatch(r"(\w+)\.(\w+)\.([0-9]{1,12})\.(.+)", cursor)
        if parts is None:
            raise refused_cursor()
        if parts[1] != query_digest:
            raise Invalid.field("cursor", "is from another query. Repeat that one with it")
        if parts[2] != fields_digest:
            raise OtherFields("This cursor is from a token that sees other fields. Start again.")
        return cls(query_digest, fields_digest, int(parts[3]), Bookmark.from_cursor(parts[4]))

    def __str__(self) -> str:
        return f"{self.query_digest}.{self.fields_digest}.{self.total}.{self.bookmark.as_cursor()}"


@dataclass(frozen=True)
class Continued(Paged[ItemT]):
    # None on the last page.
    bookmark: Bookmark | None = None
    next_cursor: str | None = None


@dataclass(frozen=True)
class Window:
    """A numbered page or, with a bookmark, the page that follows it."""

    paging: Paging
    after: Bookmark | None = None

    def condition(self, name: str, id_: str) -> str:
        return f"({name}, {id_}) > (%(after_name)s, %(after_id)s)" if self.after else "true"

    @property
    def offset(self) -> int:
        return 0 if self.after else self.paging.offset

    @property
    def limit(self) -> int:
        """One more than a page, which shows whether another follows."""
        return self.paging.page_size + 1

    def parameters(self) -> dict[str, Any]:
        name, id_ = self.after or (None, None)
        return {"after_name": name, "after_id": id_, "offset": self.offset, "limit": self.limit}

    def page(self, total: int, ids: Sequence[UUID], names: Sequence[str]) -> Continued[UUID]:
        size = self.paging.page_size
        last = Bookmark(names[size - 1], ids[size - 1]) if len(ids) > size else None
        return Continued(ids[:size], total, self.paging, last, last and last.as_cursor())
