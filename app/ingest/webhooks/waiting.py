"""Events that could not have their collection's lock at once. They are applied in order.

Whoever gets the lock next applies all that wait: one of their requests, or else a worker. So they
need one turn between a writer's batches, however many they are.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import delete, exists, select, update
from sqlalchemy.exc import OperationalError

from app.collections.configs import shaper_for
from app.collections.intake import Intake
from app.connectors.models import Connector
from app.connectors.slices import SLICE_SECONDS, Slice, wake_once, work_one_slice
from app.core import json_codec
from app.core.clock import now
from app.core.database import action, after_commit, db
from app.core.errors import Invalid, NotFound, SyncsteadError
from app.core.lock_waits import Busy, one_at_a_time, wait_for_locks
from app.core.settings import current_settings
from app.ingest.models import IGNORED, QUEUED, REFUSED, WaitingEvent, WebhookDelivery
from app.ingest.webhooks.effects import Effect, apply_event, merged
from app.ingest.webhooks.events import RECORD_FIELDS, Event
from app.mirror.collections import find_resource, lock_collection, try_to_lock_collection
from app.mirror.models import Collection
from app.records.unknown_fields import tell_of_unknown_fields

log = logging.getLogger(__name__)

WAITING_JOB = "app.ingest.webhooks.waiting.apply_waiting"
STORED = Effect(QUEUED, 202, "The collection is busy. It is stored, and will be applied in order.")

# After this long they give way, as any writer does.
_TURN_SECONDS = 0.5
_LOADED_AT_ONCE = 20
_FAULT = "Syncstead itself failed to apply it. The log has the details."


def apply_or_store(
    connector: Connector, collection_id: UUID, event: Event, delivery_id: UUID
) -> Effect:
    """In the caller's transaction, without waiting. After STORED, commit and call `await_turn`."""
    collection = try_to_lock_collection(collection_id)
    note = tell_of_unknown_fields([event.data])
    if collection and not _any_waits(collection_id):
        intake = Intake.of(connector, collection)
        return apply_event(connector, intake, event, delivery_id, now()).with_note(note)
    waiting = WaitingEvent(
        connector_id=connector.id,
        collection_id=collection_id,
        delivery_id=delivery_id,
        external_id=event.resource_id,
        note=note,
    )
    stored = find_resource(connector.id, event.resource_type, event.resource_id)
    shaped = merged(stored, event, shaper_for(connector, event.resource_type))
    kept = event.model_dump(mode="json", exclude={"data"})
    if event.data:
        # Only what the mirror would keep, so no excluded attribute and no password.
        record = shaped.records[0].as_json() if shaped.records else {}
        sent = [name for name in RECORD_FIELDS if name in event.data and name in record]
        kept["data"] = {"externalId": event.resource_id} | {name: record[name] for name in sent}
    waiting.event = json_codec.dumps(kept)
    db.session.add(waiting)
    if not shaped.rejections:
        return STORED
    # The sender is told now. In its turn, the event only marks the resource as out of date.
    waiting.rejection = shaped.rejections[0].message
    after_commit(partial(wake_once, WAITING_JOB, connector.id))
    return Effect.refused(Invalid.field("data", waiting.rejection))


def await_turn(delivery: WebhookDelivery) -> Effect:
    """What became of a stored event within a short time. Mostly, it waits without a connection."""
    own = select(WaitingEvent.collection_id).filter_by(delivery_id=delivery.id)
    deadline = delivery.received_at + timedelta(seconds=current_settings().webhook_wait_seconds)
    line = ("waiting events", delivery.connector_id, delivery.resource_type)

    def apply_up_to_own() -> bool:
        collection_id = db.session.scalar(own)
        return collection_id is not None and apply_some(collection_id, deadline)

    try:
        with one_at_a_time(line, _seconds_until(deadline)):
            _take_turns(apply_up_to_own, deadline)
    except Busy:
        wake_once(WAITING_JOB, delivery.connector_id)
    logged = select(WebhookDelivery.outcome, WebhookDelivery.message)
    found = db.session.execute(logged.filter_by(id=delivery.id)).first()
    if found and found.outcome == REFUSED:
        error = SyncsteadError if found.message == _FAULT else Invalid
        return Effect.refused(error(found.message))
    if found is None or found.outcome == QUEUED:
        return STORED
    return Effect(found.outcome, 202 if found.outcome == IGNORED else 200, found.message)


def apply_waiting(connector_id: str) -> None:
    work_one_slice(WAITING_JOB, UUID(connector_id), _apply_of_connector, SLICE_SECONDS)


@action()
def apply_some(collection_id: UUID, deadline: datetime | None = None) -> bool:
    """Applies the oldest that wait, for one turn. Returns whether any is left."""
    collection, turn = lock_collection(collection_id), Slice(_TURN_SECONDS)
    connector = db.session.get_one(Connector, collection.connector_id)
    intake = Intake.of(connector, collection)
    oldest = select(WaitingEvent).filter_by(collection_id=collection_id).order_by(WaitingEvent.id)
    while some := db.session.scalars(oldest.limit(_LOADED_AT_ONCE)).all():
        for waiting in some:
            _conclude(waiting, _apply(connector, intake, waiting))
            if turn.is_over() or (deadline and now() > deadline):
                return _any_waits(collection_id)
    return False


def drop_waiting(collection: Collection, external_id: str) -> None:
    """For an erasure, which has locked the collection."""
    named = select(WaitingEvent).filter_by(collection_id=collection.id, external_id=external_id)
    for waiting in db.session.scalars(named).all():
        _conclude(waiting, Effect(IGNORED, 202, "The record was erased before this was applied."))


def _apply_of_connector(connector_id: UUID, _time_slice: Slice) -> bool:
    own = select(WaitingEvent.collection_id).filter_by(connector_id=connector_id)
    is_done = True
    for collection_id in db.session.scalars(own.distinct()).all():
        try:
            deadline = now() + timedelta(seconds=SLICE_SECONDS)
            _take_turns(partial(apply_some, collection_id), deadline)
        except Busy:
            is_done = False
        except NotFound:
            with action():
                db.session.execute(delete(WaitingEvent).filter_by(collection_id=collection_id))
    return not is_done


def _take_turns(take_turn: Callable[[], bool], deadline: datetime) -> None:
    """Calls it until it returns False. Raises Busy if that does not happen in time."""
    while wait_for_locks(take_turn, _seconds_until(deadline)):
        pass


def _seconds_until(deadline: datetime) -> float:
    return (deadline - now()).total_seconds()


def _apply(connector: Connector, intake: Intake, waiting: WaitingEvent) -> Effect:
    event = Event.model_validate(json_codec.loads(waiting.event))
    apply = partial(apply_event, connector, intake, event, waiting.delivery_id, waiting.arrived_at)
    try:
        with action():
            effect = apply(waiting.rejection)
    except OperationalError:
        raise
    except Exception:
        # It must not keep the later ones waiting for ever. Its resource shows as out of date.
        log.exception("Could not apply the webhook %s", waiting.delivery_id)
        with suppress(Exception), action():
            apply(_FAULT)
        return Effect.refused(SyncsteadError(_FAULT))
    return effect.with_note(waiting.note)


def _conclude(waiting: WaitingEvent, effect: Effect) -> None:
    # The status is the one that the sender got, or is about to get.
    status = STORED.status if _is_late(waiting.arrived_at) else effect.status
    logged = {"outcome": effect.outcome, "status": status, "message": effect.message}
    if effect.outcome == REFUSED:
        logged["id_digest"] = None
    delivery = update(WebhookDelivery).filter_by(id=waiting.delivery_id, outcome=QUEUED)
    db.session.connection().execute(delivery.values(logged))
    db.session.delete(waiting)


def _is_late(arrived_at: datetime) -> bool:
    """Whether its request has stopped waiting."""
    return now() > arrived_at + timedelta(seconds=current_settings().webhook_wait_seconds)


def _any_waits(collection_id: UUID) -> bool:
    waits = exists().where(WaitingEvent.collection_id == collection_id)
    return bool(db.session.scalar(select(waits)))
