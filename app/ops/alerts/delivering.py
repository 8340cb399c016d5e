"""Sending alerts. Each destination gets its alerts in order, each at least once."""

import logging
from dataclasses import asdict
from datetime import timedelta
from http.client import responses
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import exists, select, update
from sqlalchemy.orm import aliased

from app.core.clock import now
from app.core.database import db, maintenance_scope, release_connection
from app.core.errors import SyncsteadError
from app.core.paging import Paged, Paging, paginate
from app.core.retries import Backoff, claim_next
from app.core.settings import current_settings
from app.core.text import storable
from app.ops.alerts.events import Alert
from app.ops.alerts.messages import as_post
from app.ops.alerts.models import DELIVERED, FAILED, PENDING, Delivery, Destination
from app.upstreams.base import UpstreamContext
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import post_once

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10
_BACKOFF = Backoff(min_seconds=0.1, max_seconds=900, max_age=timedelta(days=1))
# These statuses refuse one message, which must not keep the later ones waiting for a day.
_REFUSALS = (400, 413, 422)


class _Refused(UpstreamError):
    """The destination will never take this alert."""


def queue_delivery(destination: Destination, alert: Alert) -> None:
    db.session.add(_new_delivery(destination, alert, due_at=now()))
    db.session.flush()


def deliver_now(destination: Destination, alert: Alert) -> Delivery:
    """One attempt, ahead of any that are waiting. Returns its row, for the caller to store."""
    delivery = _new_delivery(destination, alert, id=uuid4(), created_at=now(), attempts=1)
    failure = _send(delivery, destination)
    delivery.status = FAILED if failure else DELIVERED
    delivery.error = storable(failure.message) if failure else None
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
        failure = _send(delivery, destination)
        outcome = _outcome(delivery, failure)
        db.session.execute(update(Delivery).filter_by(id=delivery.id).values(outcome))
        db.session.commit()
    if failure:
        log.warning("Alert %s was not delivered: %s", delivery.id, failure.message)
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
    lease_ends = now() + timedelta(seconds=3 * _TIMEOUT_SECONDS)
    return claim_next(
        due.order_by(Delivery.due_at),
        due_at=lease_ends,
        attempts=Delivery.attempts + 1,
        last_attempt_at=now(),
    )


def _send(delivery: Delivery, destination: Destination) -> SyncsteadError | None:
    """Holds no database connection while it waits for the destination."""
    context = UpstreamContext(current_settings().private_upstreams, _TIMEOUT_SECONDS, patient=False)
    try:
        post = as_post(delivery, destination)
        release_connection()
        reply = post_once(post.url, post.body, post.headers, context)
    except SyncsteadError as failure:
        return failure
    if reply.ok:
        return None
    # Without the reply's body, which may repeat the secret address.
    status = f"{reply.status} {responses.get(reply.status, '')}".strip()
    kind = _Refused if reply.status in _REFUSALS else UpstreamError
    return kind(f"{reply.url.netloc.decode()} answered HTTP {status}.")


def _outcome(delivery: Delivery, failure: SyncsteadError | None) -> dict[str, Any]:
    if failure is None:
        return {"status": DELIVERED, "due_at": None, "error": None}
    error = storable(failure.message)
    too_old = _BACKOFF.gives_up(delivery.attempts, age=now() - delivery.created_at)
    if too_old or isinstance(failure, _Refused):
        return {"status": FAILED, "due_at": None, "error": error}
    return {"status": PENDING, "due_at": _BACKOFF.retry_at(delivery.attempts), "error": error}
