"""A point in a connector's past, and how far back that past reaches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import select

from app.core.clock import CLOCK_MARGIN, iso, now
from app.core.database import current_workspace_id, db, sql
from app.core.errors import Invalid
from app.core.settings import current_settings
from app.mirror.log.batches import NO_COLLECTION, collection_identity
from app.mirror.log.models import LogHead
from app.mirror.models import Collection
from app.mirror.read.pending import Reshaping
from app.records.record import GROUP, USER

# By the first later batch, since earlier ones may be past their retention. One statement sees
# either a write's batch or the position from before it.
_POSITIONS = """
SELECT resource_type, reshaping::text, coalesce((
    SELECT position_before FROM change_batch WHERE collection_id = c.id AND made_at > %(instant)s
    ORDER BY made_at, position_before LIMIT 1
), feed_position)
FROM collection c WHERE connector_id = %(connector)s
"""
_LAST_GAP = f"""
SELECT greatest((
    SELECT max(past_begins_at) FROM collection
    WHERE connector_id = %(connector)s AND resource_type IN ('{USER}', '{GROUP}')
), (
    SELECT max((SELECT made_at FROM change_batch WHERE id = batch_id)) FROM change
    WHERE collection_id = %(nowhere)s AND external_id = ANY(%(identities)s)
))
"""


class BeforeThePast(Invalid):
    def __init__(self, field: str, earliest: datetime) -> None:
        problem = Invalid.field(field, f"is too early. The earliest known time is {iso(earliest)}")
        super().__init__(problem.message, problem.details)
        self.earliest = earliest


@dataclass(frozen=True)
class Moment:
    """What is read for it stays the same, whatever is written meanwhile."""

    connector_id: UUID
    # By resource type: the feed position that the collection had reached, and its `reshaping` now.
    positions: Mapping[str, int]
    reshaping: Mapping[str, str | None]

    def parameters(self) -> dict[str, Any]:
        return {
            "connector": self.connector_id,
            "users_at": self.positions.get(USER, 0),
            "groups_at": self.positions.get(GROUP, 0),
        }


def moment_at(connector_id: UUID, instant: datetime) -> Moment:
    """With every commit up to and at that time."""
    rows = sql(_POSITIONS, {"connector": connector_id, "instant": instant}).all()
    return Moment(connector_id, {r[0]: r[2] for r in rows}, {r[0]: r[1] for r in rows})


def past_begins(own: Collection) -> datetime:
    """For its resources themselves. Their memberships may be known for less long."""
    purged = select(LogHead.purged_until).filter_by(workspace_id=current_workspace_id())
    limits = [db.session.scalar(purged), own.past_begins_at]
    return max(own.created_at, now() - current_settings().feed_retention, *filter(None, limits))


def last_gap_in_memberships(connector_id: UUID) -> datetime | None:
    """When who is in its groups last changed without the log's or the past's knowing how."""
    identities = [collection_identity(connector_id, name) for name in (USER, GROUP)]
    parameters = {"connector": connector_id, "nowhere": NO_COLLECTION, "identities": identities}
    return sql(_LAST_GAP, parameters).scalar()


def require_caught_up(collections: Sequence[Collection]) -> None:
    if any(one.shaped_position != one.feed_position for one in collections):
        raise Reshaping("A worker is still catching up with an older release. Try again.")


def require_known(field: str, instant: datetime, earliest: datetime) -> None:
    if instant < earliest:
        raise BeforeThePast(field, earliest)
    if instant > now() + CLOCK_MARGIN:
        raise Invalid.field(field, "is in the future")
