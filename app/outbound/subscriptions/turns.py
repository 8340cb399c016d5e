"""A worker's turn with one subscription: read a lot, send it, store how that went, and again.

A lease keeps the others away, so the receiver gets one change at a time and in order. Progress is
stored after the sending, so a crash repeats the last few changes and loses none.
"""

import logging
import time
from dataclasses import dataclass, field
from datetime import timedelta
from operator import attrgetter
from uuid import uuid4

from sqlalchemy import exists, or_, select

from app.accounts.models import Workspace
from app.core.clock import now
from app.core.database import action, db, maintenance_scope, workspace_scope
from app.core.jobs import shutting_down
from app.core.retries import Backoff, claim_next
from app.mirror.log.models import LogHead
from app.mirror.read.changes.places import END, CursorStale
from app.mirror.read.pending import Reshaping
from app.outbound.posting import TIMEOUT_SECONDS, Outcome, Sender
from app.outbound.subscriptions.attempts import Receiver
from app.outbound.subscriptions.backlog import Backlog, Lot
from app.outbound.subscriptions.models import (
    EXPIRED,
    GAVE_UP,
    GONE,
    Attempt,
    Progress,
    Subscription,
)
from app.outbound.subscriptions.store import record_event

log = logging.getLogger(__name__)

_BACKOFF = Backoff(
    first=attrgetter("delivery_retry_seconds"), max_seconds=300, max_age=timedelta(days=3)
)
# No request begins later than this after its lot was read. So a pause or a new secret takes effect
# soon, and each request ends within the lease.
_SENDING_SECONDS = 0.5
_LEASE = timedelta(seconds=TIMEOUT_SECONDS + 3)
# Then another subscription may have the thread.
_TURN_SECONDS = 60
_WHILE_RESHAPING = timedelta(seconds=2)


@dataclass
class _Errand:
    """A lot, what the subscription's row said when it was read, and what came of it."""

    lot: Lot
    receiver: Receiver
    replays: int
    scrubs: int
    ends_at: float
    reached: Progress | None = None
    attempts: list[Attempt] = field(default_factory=list)
    failure: Outcome | None = None


def claim_due() -> Subscription | None:
    """Leases one that has something to look at."""
    is_behind = or_(
        Subscription.ordinal != END,
        Subscription.access_key.is_not(None),
        exists().where(
            LogHead.workspace_id == Subscription.workspace_id, LogHead.number > Subscription.number
        ),
    )
    suspended = select(Workspace.id).where(Workspace.suspended_at.is_not(None))
    due = select(Subscription).where(
        Subscription.paused_because.is_(None),
        Subscription.due_at <= now(),
        Subscription.leased_until.is_(None) | (Subscription.leased_until < now()),
        Subscription.workspace_id.not_in(suspended),
        is_behind,
    )
    with maintenance_scope(), action():
        longest_due = due.order_by(Subscription.due_at)
        return claim_next(longest_due, lease_id=uuid4(), leased_until=now() + _LEASE)


class Turn:
    def __init__(self, claimed: Subscription) -> None:
        self._claimed = claimed
        self._backlog = Backlog()
        self._ends_at = time.monotonic() + _TURN_SECONDS

    def take(self) -> None:
        with workspace_scope(self._claimed.workspace_id), Sender() as sender:
            while errand := self._read():
                _send(errand, sender)
                if not self._store(errand):
                    break

    @action()
    def _read(self) -> _Errand | None:
        """Under the row's lock, so that nobody takes over however long a large group takes."""
        if (subscription := self._locked()) is None:
            return None
        if subscription.paused_because or (lot := self._lot_to_send(subscription)) is None:
            _release(subscription)
            return None
        subscription.leased_until, ends_at = now() + _LEASE, time.monotonic() + _SENDING_SECONDS
        counts = subscription.replays, subscription.scrubs
        return _Errand(lot, Receiver(subscription), *counts, ends_at)

    def _lot_to_send(self, subscription: Subscription) -> Lot | None:
        try:
            lot = self._backlog.next_lot(subscription)
        except CursorStale:
            _pause(subscription, EXPIRED)
        except Reshaping:
            subscription.due_at = now() + _WHILE_RESHAPING
        else:
            if lot.changes or not lot.reaches_the_head:
                return lot
            subscription.move_to(lot.end)
            # What failed may no longer be wanted, or may have been scrubbed away.
            subscription.forget_failures()
        return None

    @action()
    def _store(self, errand: _Errand) -> bool:
        """Returns whether the turn goes on."""
        if (subscription := self._locked()) is None:
            return False
        for attempt in errand.attempts:
            attempt.attempt = subscription.attempts + 1
            if errand.scrubs != subscription.scrubs:
                attempt.request_body = attempt.response_body = None
            if attempt.error is None:
                subscription.forget_failures()
                subscription.last_delivered_at = attempt.sent_at
        db.session.add_all(errand.attempts)
        if errand.replays == subscription.replays:
            subscription.move_to(errand.reached or subscription.progress)
            if errand.failure:
                _note_failure(subscription, errand.failure)
        is_through = errand.lot.reaches_the_head and errand.reached == errand.lot.end
        is_over = shutting_down.is_set() or time.monotonic() > self._ends_at
        if errand.failure or is_through or is_over:
            _release(subscription)
        return subscription.lease_id is not None

    def _locked(self) -> Subscription | None:
        """None if it has been deleted, or another worker has taken over."""
        own = select(Subscription).filter_by(id=self._claimed.id, lease_id=self._claimed.lease_id)
        return db.session.scalar(own.with_for_update(key_share=True))


def _send(errand: _Errand, sender: Sender) -> None:
    for told, progress in errand.lot.changes:
        # A slow commit must not keep even the first from being sent, but a lost lease must.
        late = time.monotonic() - errand.ends_at
        if late > (0 if errand.attempts else 2) or shutting_down.is_set():
            return
        attempt, outcome = errand.receiver.send(sender, told.document)
        attempt.connector_id = told.connector_id
        if told.names_the_erased:
            attempt.request_body = attempt.response_body = None
        errand.attempts.append(attempt)
        if outcome.error:
            errand.failure = outcome
            return
        errand.reached = progress
    errand.reached = errand.lot.end


def _note_failure(subscription: Subscription, failure: Outcome) -> None:
    log.warning("Subscription %s was not delivered to: %s", subscription.id, failure.error)
    subscription.attempts += 1
    subscription.last_error = failure.error
    subscription.failing_since = since = subscription.failing_since or now()
    subscription.due_at = _BACKOFF.retry_at(subscription.attempts, failure.retry_after)
    if failure.is_gone or _BACKOFF.gives_up(subscription.attempts, age=now() - since):
        _pause(subscription, GONE if failure.is_gone else GAVE_UP)


def _pause(subscription: Subscription, because: str) -> None:
    subscription.paused_because = because
    record_event("subscription_stopped", subscription, because=because)


def _release(subscription: Subscription) -> None:
    subscription.lease_id = subscription.leased_until = None
