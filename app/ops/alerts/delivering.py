"""Sending alerts. A destination gets its own in order, each at least once."""

import logging
from dataclasses import asdict
from datetime import timedelta
from http.client import responses
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import exists, select, update
from sqlalchemy.orm import aliased

from app.core.clock import now
from app.core.database import db, maintenance_scope
from app.core.errors import SyncsteadError
from app.core.paging import Paged, Paging, paginate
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
_LONGEST_PAUSE_SECONDS = 900
_GIVE_UP_AFTER = timedelta(days=1)
# These refuse one message, which must not keep the later ones waiting for a day.
_REFUSALS = (400, 413, 422)


class _Refused(UpstreamError):
    """The destination will never take this alert."""


def queue_delivery(destination: Destination, alert: Alert) -> None:
    db.session.add(_new_delivery(destination, alert, due_at=now()))
    db.session.flush()


def deliver_now(destination: Destination, alert: Alert) -> Delivery:
    """One attempt, ahead of any that are waiting. Gives its row, for the caller to store."""
    delivery = _new_delivery(destination, alert, id=uuid4(), created_at=now(), attempts=1)
    failure = _send(delivery, destination)
    delivery.status = FAILED if failure else DELIVERED
    delivery.error = storable(failure.message) if failure else None
    delivery.last_attempt_at = now()
    return delivery


def deliver_next() -> bool:
    """Gives whether one was due."""
    with maintenance_scope():
        delivery = _claim_next()
        if delivery is None:
            db.session.rollback()
            return False
        delivery_id, attempts, created_at = delivery.id, delivery.attempts, delivery.created_at
        failure = _send(delivery, delivery.destination)
        outcome = _outcome(failure, attempts, too_old=now() - created_at > _GIVE_UP_AFTER)
        db.session.execute(update(Delivery).filter_by(id=delivery_id).values(outcome))
        db.session.commit()
    if failure:
        log.warning("Alert %s was not delivered: %s", delivery_id, failure.message)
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
    delivery = db.session.scalar(
        due.order_by(Delivery.due_at).limit(1).with_for_update(skip_locked=True)
    )
    if delivery is not None:
        delivery.attempts += 1
        delivery.last_attempt_at = now()
        # No other scheduler takes it until then, and one will if this process dies.
        delivery.due_at = now() + timedelta(seconds=3 * _TIMEOUT_SECONDS)
    return delivery


def _send(delivery: Delivery, destination: Destination) -> SyncsteadError | None:
    """Commits first, so that a slow destination holds no lock and no connection."""
    context = UpstreamContext(current_settings().private_upstreams, _TIMEOUT_SECONDS, patient=False)
    try:
        post = as_post(delivery, destination)
        db.session.commit()
        reply = post_once(post.url, post.body, post.headers, context)
    except SyncsteadError as failure:
        return failure
    if reply.ok:
        return None
    # Not the reply's own words, which may repeat the address.
    status = f"{reply.status} {responses.get(reply.status, '')}".strip()
    kind = _Refused if reply.status in _REFUSALS else UpstreamError
    return kind(f"{reply.url.netloc.decode()} answered HTTP {status}.")


def _outcome(failure: SyncsteadError | None, attempts: int, too_old: bool) -> dict[str, Any]:
    if failure is None:
        return {"status": DELIVERED, "due_at": None, "error": None}
    error = storable(failure.message)
    if too_old or isinstance(failure, _Refused):
        return {"status": FAILED, "due_at": None, "error": error}
    pause = max(current_settings().retry_seconds, 0.1) * 2 ** min(attempts - 1, 20)
    due_at = now() + timedelta(seconds=min(pause, _LONGEST_PAUSE_SECONDS))
    return {"status": PENDING, "due_at": due_at, "error": error}
