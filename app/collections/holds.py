"""Removals that the guard is holding for a person."""

from app.accounts import audit
from app.core.clock import now
from app.core.database import action, current_scope
from app.mirror.models import HELD, UNSEEN, Collection
from app.mirror.write.departures import change_flags, stale_some_flagged
from app.mirror.write.plan import Origin


@action()
def approve_hold(collection: Collection) -> int:
    """Marks the resources that are still held as stale. Returns their number."""
    origin = Origin("approval", current_scope().initiator, now())
    count = 0
    while staled := stale_some_flagged(collection.id, HELD, origin):
        count += staled
    return _audited("hold_approved", collection, count)


@action()
def dismiss_hold(collection: Collection) -> int:
    """Keeps the held resources live. The next complete listing judges them again."""
    return _audited("hold_dismissed", collection, change_flags(collection.id, HELD, UNSEEN))


def _audited(event: str, collection: Collection, count: int) -> int:
    if count:
        audit.record(
            event, collection.connector_id, resourceType=collection.resource_type, count=count
        )
    return count
