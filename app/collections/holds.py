"""Removals that the guard is holding for a person."""

from sqlalchemy import func, select

from app.accounts import audit
from app.collections.doubts import unusable_listing
from app.collections.warnings import raise_warning
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import current_scope, db
from app.core.paging import Paged, Paging, paginate
from app.mirror.models import HELD, LEAVING, UNSEEN, Collection, Resource
from app.mirror.write.departures import change_flags, is_flagged, stale_some_flagged
from app.mirror.write.plan import Origin
from app.runs.queue import lock_config, request_run


def held_resources(collection: Collection, paging: Paging) -> Paged[Resource]:
    query = select(Resource).where(is_flagged(collection.id, HELD))
    return paginate(query.order_by(func.lower(Resource.display_name), Resource.id), paging)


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


def drop_outdated_hold(connector: Connector, collection: Collection) -> bool:
    """For when the rules or settings behind it are replaced, in the caller's transaction.

    Approving it later would remove those whom the new ones admit. Gives whether there was one.
    """
    count = sum(change_flags(collection.id, flag, UNSEEN) for flag in (HELD, LEAVING))
    if not count:
        return False
    audit.record("hold_dropped", connector.id, resourceType=collection.resource_type, count=count)
    if not list_afresh(connector, collection):
        reason = "the rules or settings changed while removals were held"
        source = "upload" if connector.type == "csv" else "push"
        raise_warning(collection, unusable_listing(reason, source), complete=True)
    return True


def list_afresh(connector: Connector, collection: Collection) -> bool:
    """Queues a full run, as a person's trigger would. Gives whether the collection has runs."""
    config = lock_config(collection.id) if connector.kind.pulled else None
    if config:
        request_run(config, "manual", full=True)
    return connector.kind.pulled


def _conclude(event: str, collection: Collection, count: int) -> int:
    if count:
        audit.record(
            event, collection.connector_id, resourceType=collection.resource_type, count=count
        )
    db.session.commit()
    return count
