"""The `Reader`, for one resource's connector as it was."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from app.core.clock import iso, now
from app.core.database import current_workspace_id
from app.core.errors import Forbidden, Invalid, NotFound
from app.core.paging import Paging
from app.mirror.models import Collection
from app.mirror.read.narrowing import NAME
from app.mirror.read.past.moment import BeforeThePast, moment_at, past_begins, require_known
from app.mirror.read.past.periods import GroupKey, Period, Periods, Span, periods_of
from app.mirror.read.past.versions import identity_of_resource, live_users_then, rows_then
from app.mirror.read.queries.finding import EMAIL
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.record import GROUP, USER

PERIOD_COLUMNS = ("externalId", "displayName", "email", "since", "until")


class PastOf:
    """What is known of a resource's past, also once it has been deleted. A share has none of it."""

    def __init__(self, resource_id: UUID) -> None:
        reader = Reader()
        if (identity := identity_of_resource(resource_id)) is None:
            raise NotFound("There is no such resource.")
        self.resource_id, self._external_id = resource_id, identity.external_id
        self.collection = own = reader.collection(identity.collection_id)
        if own.workspace_id != current_workspace_id():
            raise Forbidden("This resource is shared with you, and a share includes no past.")
        self._narrowing = reader.narrowing
        others: list[Collection] = []
        if own.resource_type in (USER, GROUP):
            siblings = reader.connector(own.connector_id).collections
            others = [one for one in siblings if one.resource_type in (USER, GROUP)]
        self.begins_at = past_begins(own, others)

    def at(self, instant: datetime) -> "PastReader":
        require_known("at", instant, self.begins_at)
        return PastReader(self.collection.connector_id, instant)

    def periods(self, span: Span, transitive: bool, paging: Paging) -> Periods:
        """A span may begin before the groups were first synced, but not in a past that is lost."""
        if self.collection.resource_type != GROUP:
            raise Invalid("Only a group has members.")
        if span.start and span.end and span.end < span.start:
            raise Invalid.field("to", "must not be before from")
        if span.end and span.end < self.begins_at:
            raise BeforeThePast("to", self.begins_at)
        if span.start and (span.start > now() or self.begins_at > self.collection.created_at):
            require_known("from", span.start, self.begins_at)
        group = GroupKey(self.collection.connector_id, self.resource_id, self._external_id)
        by_name = self._narrowing.allows(NAME)
        return periods_of(group, span, self.begins_at, transitive, paging, by_name)

    def present(self, periods: Sequence[Period]) -> Iterator[dict[str, Any]]:
        for period in periods:
            document = {
                "id": period.resource_id,
                "resourceType": period.resource_type,
                "externalId": period.external_id,
                "displayName": period.display_name,
                "email": period.email,
                "since": iso(period.since),
                "until": period.until and iso(period.until),
            }
            yield {name: value for name, value in document.items() if self.shows(name)}

    def shows(self, column: str) -> bool:
        return (column,) not in (NAME, EMAIL) or self._narrowing.allows((column,))


class PastReader(Reader):
    """Its `get`, `members_of`, `groups_of` and `managers_of` answer for that time."""

    def __init__(self, connector_id: UUID, instant: datetime) -> None:
        super().__init__()
        self._instant = instant
        self._moment = self._then = moment_at(connector_id, instant)

    def get(self, resource_id: UUID, brief: bool = False) -> ResourceRow:
        if not (rows := self._rows([resource_id], brief)):
            raise NotFound(f"This resource was not in the mirror at {iso(self._instant)}.")
        return rows[0]

    def _rows(self, ids: Sequence[UUID], brief: bool) -> list[ResourceRow]:
        return rows_then(self._then, ids, brief)

    def _live_users(self, _connector_id: UUID, external_ids: Sequence[str]) -> list[ResourceRow]:
        return live_users_then(self._then, external_ids)


def reader_for(resource_id: UUID, at: datetime | None) -> Reader:
    return Reader() if at is None else PastOf(resource_id).at(at)
