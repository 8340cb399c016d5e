"""The `Reader`, for one resource's connector as it was."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from app.core.clock import iso, now
from app.core.database import current_workspace_id
from app.core.errors import Forbidden, Invalid, NotFound
from app.core.paging import Paging
from app.mirror.log.placeholders import shown_id
from app.mirror.read.narrowing import NAME
from app.mirror.read.past.moment import (
    BeforeThePast,
    Moment,
    last_gap_in_memberships,
    moment_at,
    past_begins,
    require_caught_up,
    require_known,
)
from app.mirror.read.past.periods import GroupKey, Period, Periods, Span, periods_of
from app.mirror.read.past.versions import identity_of_resource, ids_then, rows_then
from app.mirror.read.queries.filter_grammar import ACTIVE
from app.mirror.read.queries.finding import EMAIL
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.record import GROUP, USER

PERIOD_COLUMNS = ("externalId", "displayName", "email", "since", "until")
_FIELD_OF_COLUMN = {"displayName": NAME, "email": EMAIL, "inactive": ACTIVE}


class PastOf:
    """What is known of a resource's past, also once it has been deleted. A share has none of it."""

    def __init__(self, resource_id: UUID) -> None:
        reader = Reader()
        if (identity := identity_of_resource(resource_id)) is None:
            raise NotFound("There is no such resource.")
        self.resource_id, self._identity = resource_id, identity
        self.collection = own = reader.collection(identity.collection_id)
        if own.workspace_id != current_workspace_id():
            raise Forbidden("This resource is shared with you, and a share includes no past.")
        self._narrowing = reader.narrowing
        require_caught_up(reader.connector(own.connector_id).collections)
        self._own_past_begins_at = past_begins(own)
        gap = last_gap_in_memberships(own.connector_id)
        # That of its memberships.
        self.begins_at = max(self._own_past_begins_at, gap or self._own_past_begins_at)

    def at(self, instant: datetime, with_memberships: bool = True) -> "PastReader":
        require_known(
            "at", instant, self.begins_at if with_memberships else self._own_past_begins_at
        )
        return PastReader(self.collection.connector_id, instant)

    @property
    def external_id(self) -> str:
        return self._identity.external_id

    @property
    def label(self) -> str:
        """Its name, if the caller may read that."""
        return (
            self._identity.display_name if self.shows("displayName") else shown_id(self.external_id)
        )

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
        group = GroupKey(self.collection.connector_id, self.external_id)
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
                "inactive": period.is_inactive,
                "since": iso(period.since),
                "until": period.until and iso(period.until),
            }
            yield {name: value for name, value in document.items() if self.shows(name)}

    def shows(self, column: str) -> bool:
        return column not in _FIELD_OF_COLUMN or self._narrowing.allows(_FIELD_OF_COLUMN[column])


class PastReader(Reader):
    """Its `get`, `members_of`, `groups_of` and `managers_of` answer for that time."""

    def __init__(self, connector_id: UUID, instant: datetime) -> None:
        super().__init__()
        self._instant = instant
        self._moment: Moment = moment_at(connector_id, instant)

    def get(self, resource_id: UUID, brief: bool = False) -> ResourceRow:
        if rows := self._rows([resource_id], brief):
            return rows[0]
        message = f"This resource was not in the mirror at {iso(self._instant)}."
        identity = identity_of_resource(resource_id)
        if (
            identity
            and identity.resource_type == GROUP
            and (other := self.group_then(identity.external_id))
        ):
            message += f" The group {other.id} had its external id then."
        raise NotFound(message)

    def group_then(self, external_id: str) -> ResourceRow | None:
        """A brief row. A group that is purged and comes back is a new resource with the same id."""
        return next(iter(self._rows(ids_then(self._moment, GROUP, [external_id]), True)), None)

    def _rows(self, ids: Sequence[UUID], brief: bool) -> list[ResourceRow]:
        return rows_then(self._moment, ids, brief)

    def _live_users(self, _connector_id: UUID, external_ids: Sequence[str]) -> list[ResourceRow]:
        rows = self._rows(ids_then(self._moment, USER, external_ids), False)
        return [row for row in rows if not row.stale_since]


def reader_for(resource_id: UUID, at: datetime | None, with_memberships: bool = True) -> Reader:
    return Reader() if at is None else PastOf(resource_id).at(at, with_memberships)
