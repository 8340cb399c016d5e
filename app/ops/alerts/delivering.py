"""Sending alerts. Each destination gets its alerts in order, each at least once."""

import logging
from dataclasses import asdict
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import exists, select, update
from sqlalchemy.orm import aliased

from app.core.clock import now
from app.core.database import db, maintenance_scope, release_connection
from app.core.paging import Paged, Paging, paginate
from app.core.retries import Backoff, claim_next
from app.core.secrets import WrongSecretKey
from app.ops.alerts.events import Alert
from app.ops.alerts.messages import as_post
from app.ops.alerts.models import DELIVERED, FAILED, PENDING, Delivery, Destination
from app.outbound.posting import TIMEOUT_SECONDS, Outcome, Sender

log = logging.getLogger(__name__)

_BACKOFF = Backoff(min_seconds=0.1, max_seconds=900, max_age=timedelta(days=1))
# These statuses refuse one message, which must not keep the later ones waiting for a day.
_REFUSALS = (400, 413, 422)


def queue_delivery(destination: Destination, alert: Alert) -> None:
    db.session.add(_new_delivery(destination, alert, due_at=now()))
    db.session.flush()


def deliver_now(destination: Destination, alert: Alert) -> Delivery:
    """One attempt, ahead of any that are waiting. Returns its row, for the caller to store."""
    delivery = _new_delivery(destination, alert, id=uuid4(), created_at=now(), attempts=1)
    delivery.error = _send(delivery, destination).error
    delivery.status = FAILED if delivery.error else DELIVERED
    delivery.last_attempt_at = now()
    return delivery


def deliver_next() -> bool:
    """Returns whether an alert was due."""
    with maintenance_scope():
        delivery = _claim_next()
        if delivery is None:
            release_connection()
            return False
        # Read before the commit, after which it could be deleted.
        destination = db.session.get_one(Destination, delivery.destination_id)
        db.session.expunge(destination)
        db.session.commit()
        outcome = _send(delivery, destination)
        if outcome.is_gone:
            _stop_sending(destination.id, outcome.error)
        columns = _columns_after(delivery, outcome)
        db.session.execute(update(Delivery).filter_by(id=delivery.id).values(columns))
        db.session.commit()
    if outcome.error:
        log.warning("Alert %s was not delivered: %s", delivery.id, outcome.error)
    return True


def list_deliveries(paging: Paging, destination_id: UUID | None = None) -> Paged[Delivery]:
    query = select(Delivery).order_by(Delivery.number.desc())
    if destination_id is not None:
        query = query.filter_by(destination_id=destination_id)
    return paginate(query, paging)


def _new_delivery(destination: Destination, alert: Alert, **columns: Any) -> Delivery:
    return Delivery(destination_id=destination.id, **asdict(alert), **columns)


def _claim_next() -> Delivery | None:
    earlier = aliased(Delivery)
    waits_for_another = exists().where(
        earlier.destination_id == Delivery.destination_id,
        earlier.number < Delivery.number,
        earlier.status == PENDING,
    )
    due = select(Delivery).where(
        Delivery.status == PENDING, Delivery.due_at <= now(), ~waits_for_another
    )
    # No other scheduler takes it until then, and one will if this process dies.
    lease_ends = now() + timedelta(seconds=3 * TIMEOUT_SECONDS)
    return claim_next(
        due.order_by(Delivery.due_at),
        due_at=lease_ends,
        attempts=Delivery.attempts + 1,
        last_attempt_at=now(),
    )


def _send(delivery: Delivery, destination: Destination) -> Outcome:
    """Holds no database connection while it waits for the destination."""
    try:
        post = as_post(delivery, destination)
    except WrongSecretKey as problem:
        return Outcome(problem.message)
    release_connection()
    with Sender() as sender:
        return sender.send(post)


def _columns_after(delivery: Delivery, outcome: Outcome) -> dict[str, Any]:
    if outcome.error is None:
        return {"status": DELIVERED, "due_at": None, "error": None}
    too_old = _BACKOFF.gives_up(delivery.attempts, age=now() - delivery.created_at)
    if too_old or outcome.is_gone or outcome.status in _REFUSALS:
        return {"status": FAILED, "due_at": None, "error": outcome.error}
    due_at = _BACKOFF.retry_at(delivery.attempts, outcome.retry_after)
    return {"status": PENDING, "due_at": due_at, "error": outcome.error}


def _stop_sending(destination_id: UUID, error: str | None) -> None:
    db.session.execute(update(Destination).filter_by(id=destination_id).values(gone_at=now()))
    waiting = update(Delivery).filter_by(destination_id=destination_id, status=PENDING)
    db.session.execute(waiting.values(status=FAILED, due_at=None, error=error))
