"""Removals that the guard is holding for a person."""

from app.accounts import audit
from app.core.clock import now
from app.core.database import current_scope, db
from app.mirror.models import HELD, UNSEEN, Collection
from app.mirror.write.departures import change_flags, stale_some_flagged
from app.mirror.write.plan import Origin


def approve_hold(collection: Collection) -> int:
    """Marks stale, all at once, those that nothing has seen since. Gives their number."""
    origin = Origin("approval", current_scope().initiator, now())
    count = 0
    while staled := stale_some_flagged(collection.id, HELD, origin):
        count += staled
    return _conclude("hold_approved", collection, count)


def dismiss_hold(collection: Collection) -> int:
    """They stay live. The next complete pass that lacks them judges them afresh."""
    return _conclude("hold_dismissed", collection, change_flags(collection.id, HELD, UNSEEN))


def _conclude(event: str, collection: Collection, count: int) -> int:
    if count:
        audit.record(
            event, collection.connector_id, resourceType=collection.resource_type, count=count
        )
    db.session.commit()
    return count
