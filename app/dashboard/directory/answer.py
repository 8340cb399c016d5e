"""One page of the Directory's results, and the groups that a typed name may mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

from app.collections.freshness import Freshness
from app.collections.questions import Asked
from app.core.paging import Paged, Paging
from app.dashboard.directory.columns import cell_text
from app.mirror.models import Collection
from app.mirror.read.names import Named
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.record import GROUP
from app.web.selection import Selection

_SUGGESTIONS = Paging(page_size=10)


@dataclass(frozen=True)
class Found:
    row: ResourceRow
    manager: ResourceRow | None

    @property
    def times(self) -> dict[str, datetime | None]:
        row = self.row
        return {
            "createdAt": row.created_at,
            "updatedAt": row.updated_at,
            "staleSince": row.stale_since,
        }

    def text_of(self, column: str) -> str:
        return cell_text(self._document, column)

    @cached_property
    def _document(self) -> dict[str, Any]:
        return Reader().present(self.row)


@dataclass(frozen=True)
class Answer:
    page: Paged[Found]
    freshness: Freshness


def answer_to(asked: Asked, selection: Selection, paging: Paging) -> Answer:
    reader, query = Reader(), selection.query
    freshness = asked.freshness(query)
    page = reader.matching(asked.collections, query, paging)
    rows = page.items
    managers = reader.managers_of(rows) if selection.shown.expands_manager else [None] * len(rows)
    return Answer(Paged(list(map(Found, rows, managers)), page.total, paging), freshness)


def groups_with_id(asked: Asked, external_id: str) -> list[Named]:
    """Each connector may have one."""
    wanted = [(GROUP, external_id)]
    found = (Reader().name_ids(groups.connector_id, wanted) for groups in _groups_of(asked))
    return [named for names in found for named in names.values() if not named.fate]


def groups_named_like(asked: Asked, text: str) -> Paged[ResourceRow]:
    return Reader().matching(_groups_of(asked), Query(q=text, stale=False), _SUGGESTIONS)


def _groups_of(asked: Asked) -> Sequence[Collection]:
    return Asked(asked.readable, [GROUP]).collections
