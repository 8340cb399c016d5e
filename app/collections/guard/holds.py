"""A person's decision on the removals and changes that the guard is holding."""

import math
import time
from functools import partial
from typing import NamedTuple
from uuid import UUID

from app.accounts import audit
from app.collections.hidden_members import check_hidden_members
from app.collections.intake import Intake
from app.collections.shaping.unmapped import check_active_mapping
from app.connectors.models import Connector
from app.core.database import action, db
from app.core.lock_waits import Busy, without_blocking
from app.mirror.collections import lock_collection
from app.mirror.models import APPROVE, DISMISS, Collection
from app.mirror.write import guard_steps
from app.mirror.write.departures import held_counts
from app.mirror.write.held_changes import held_change_counts

_EVENTS = {APPROVE: "hold_approved", DISMISS: "hold_dismissed"}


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
    counts = (count([collection_id]) for count in (held_counts, held_change_counts))
    decided = Decided(*(found.get(collection_id, 0) for found in counts))
    if any(decided):
        guard_steps.queue_step(collection, decision)
        _audit(_EVENTS[decision], collection, decided)
        take_step(collection_id)
    return decided


def carry_out(collection_id: UUID, seconds: float = math.inf) -> bool:
    """Takes the steps that are left, each in a transaction. Returns whether it took them all."""
    deadline = time.monotonic() + seconds
    while without_blocking(partial(take_step, collection_id)):
        if time.monotonic() > deadline:
            return False
    return True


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
    return False


def _decide_and_carry_out(collection_id: UUID, decision: str) -> Decided:
    while (decided := without_blocking(partial(decide, collection_id, decision))) is None:
        carry_out(collection_id)
    try:
        carry_out(collection_id)
    except Busy:
        message = "The decision is stored, but the collection is busy. A worker will carry it out."
        raise Busy(message) from None
    return decided


def _audit(event: str, collection: Collection, decided: Decided) -> None:
    counts = {"count": decided.removals} | ({"changes": decided.changes} if decided.changes else {})
    audit.record(
        event, collection.connector_id, None, resourceType=collection.resource_type, **counts
    )
