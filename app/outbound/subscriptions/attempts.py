"""Sending one change to a subscription's receiver, and the record that is kept of it."""

import time
from collections.abc import Sequence
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy import select
from sqlalchemy.orm.attributes import set_committed_value

from app.core import json_codec
from app.core.clock import now
from app.core.database import db
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, paginate
from app.core.secrets import WrongSecretKey, unseal
from app.mirror.models import Collection
from app.outbound.posting import Outcome, Sender, signed_post
from app.outbound.subscriptions.models import Attempt, Subscription


class Receiver:
    """Takes what it needs from the row at once, so that sending needs no connection."""

    def __init__(self, subscription: Subscription) -> None:
        self._owners = {
            "subscription_id": subscription.id,
            "workspace_id": subscription.workspace_id,
        }
        self._unreadable: Outcome | None = None
        try:
            self._url, self._secrets = unseal(subscription.sealed_url), subscription.secrets()
        except WrongSecretKey as problem:
            self._unreadable = Outcome(problem.message)

    def send(self, sender: Sender, document: dict[str, Any]) -> tuple[Attempt, Outcome]:
        """The caller stores the attempt."""
        body, sent_at, began = json_codec.dumps(document), now(), time.monotonic()
        outcome = self._unreadable or sender.send(
            signed_post(self._url, document["id"], body, self._secrets)
        )
        attempt = Attempt(
            id=uuid4(),
            change_id=UUID(document["id"]),
            type=document["type"],
            attempt=1,
            sent_at=sent_at,
            duration_ms=round((time.monotonic() - began) * 1000),
            request_body=body.decode(),
            response_status=outcome.status,
            response_body=outcome.answer,
            error=outcome.error,
            **self._owners,
        )
        return attempt, outcome


def list_attempts(
    subscription_id: UUID, paging: Paging, failed: bool | None = None
) -> Paged[Attempt]:
    """Newest first."""
    query = select(Attempt).filter_by(subscription_id=subscription_id)
    if failed is not None:
        query = query.where(Attempt.error.is_not(None) if failed else Attempt.error.is_(None))
    reshaped = _connectors_being_reshaped()
    found = paginate(query.order_by(Attempt.number.desc()), paging)
    _hide_bodies(found.items, reshaped)
    return found


def get_attempt(subscription_id: UUID, attempt_id: UUID) -> Attempt:
    reshaped = _connectors_being_reshaped()
    own = select(Attempt).filter_by(subscription_id=subscription_id, id=attempt_id)
    if (found := db.session.scalar(own)) is None:
        raise NotFound("There is no such delivery. It may be older than deliveries are kept for.")
    _hide_bodies([found], reshaped)
    return found


def _connectors_being_reshaped() -> set[UUID]:
    """Ask before reading the attempts. Afterwards, a scrub may have ended in between."""
    reshaped = select(Collection.connector_id).where(Collection.reshaping.is_not(None))
    return set(db.session.scalars(reshaped))


def _hide_bodies(attempts: Sequence[Attempt], connector_ids: set[UUID]) -> None:
    for attempt in attempts:
        if attempt.connector_id in connector_ids:
            # Not by assignment, which the session would write back.
            set_committed_value(attempt, "request_body", None)
            set_committed_value(attempt, "response_body", None)
