"""A person's decision on the removals and changes that the guard is holding."""

import time
from functools import partial
from typing import NamedTuple
from uuid import UUID

from app.accounts import audit
from app.collections.disputes import check_disputes
from app.collections.guard.mass_changes import abandon_losses
from app.collections.hidden_members import check_hidden_members
from app.collections.intake import Intake
from app.collections.shaping.unmapped import check_active_mapping
from app.connectors.models import Connector
from app.core.database import action, db, release_connection
from app.core.lock_waits import Busy, without_blocking
from app.mirror.collections import lock_collection
from app.mirror.models import APPROVE, DISMISS, Collection
from app.mirror.write import guard_steps
from app.mirror.write.departures import held_counts
from app.mirror.write.held_changes import held_change_counts

_WORKERS_PATIENCE_SECONDS = 3
_POLL_SECONDS = 0.5


class Decided(NamedTuple):
    removals: int
    changes: int


def approve_hold(collection: Collection) -> Decided:
    """Marks the resources that are still held as stale, and writes the held changes."""
    return _decide_and_carry_out(collection.id, APPROVE)


def dismiss_hold(collection: Collection) -> Decided:
    """Keeps the held resources as they are. The next complete listing judges them again."""
    return _decide_and_carry_out(collection.id, DISMISS)


@action()
def decide(collection_id: UUID, decision: str) -> Decided | None:
    """Stores the decision, which then survives anything, and takes its first step.

    None if the hold is still being flagged, or an earlier decision is being carried out.
    """
    collection = lock_collection(collection_id)
    if guard_steps.has_steps(collection_id):
        return None
    decided = _held(collection_id)
    if any(decided):
        guard_steps.queue_step(collection, decision)
        if decision == APPROVE:
            _audit("hold_approved", collection, decided)
        else:
            _audit("hold_dismissed", collection, decided)
        take_step(collection_id)
        abandon_losses(collection.connector_id, collection_id)
    return decided


@action()
def take_step(collection_id: UUID) -> bool:
    """Returns whether any is left."""
    collection = lock_collection(collection_id)
    if not guard_steps.has_steps(collection_id):
        return False
    intake = Intake.of(db.session.get_one(Connector, collection.connector_id), collection)
    intake.guard.write_some(collection, intake.stats)
    if guard_steps.has_steps(collection_id):
        return True
    intake.guard.write_decided(collection, intake.stats)
    check_active_mapping(collection, intake.shaper)
    check_hidden_members(collection, intake.rules)
    check_disputes(collection)
    return False


def _decide_and_carry_out(collection_id: UUID, decision: str) -> Decided:
    while (decided := without_blocking(partial(decide, collection_id, decision))) is None:
        _see_through(collection_id)
    try:
        _see_through(collection_id)
    except Busy:
        message = "The decision is stored, but the collection is busy. A worker will carry it out."
        raise Busy(message) from None
    return decided


def _see_through(collection_id: UUID) -> None:
    """Leaves the steps to a worker, whose time no other request needs, unless none takes them."""
    left, moved_at = _held(collection_id), time.monotonic()
    while guard_steps.has_steps(collection_id):
        if (now_left := _held(collection_id)) != left:
            left, moved_at = now_left, time.monotonic()
        elif time.monotonic() > moved_at + _WORKERS_PATIENCE_SECONDS:
            while without_blocking(partial(take_step, collection_id)):
                pass
        release_connection()
        time.sleep(_POLL_SECONDS)


def _held(collection_id: UUID) -> Decided:
    counts = (count([collection_id]) for count in (held_counts, held_change_counts))
    return Decided(*(found.get(collection_id, 0) for found in counts))


def _audit(event: str, collection: Collection, decided: Decided) -> None:
    counts = {"count": decided.removals} | ({"changes": decided.changes} if decided.changes else {})
    audit.record(
        event, collection.connector_id, None, resourceType=collection.resource_type, **counts
    )
