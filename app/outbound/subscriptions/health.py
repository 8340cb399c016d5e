"""The one judge of a subscription. Notices, alerts, metrics and the API only word what it finds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Literal, NamedTuple

from sqlalchemy import select

from app.core.clock import now
from app.core.database import db
from app.mirror.collections import find_collection
from app.mirror.log.models import Batch
from app.mirror.read.past.moment import last_gap_in_memberships
from app.outbound.subscriptions.interests import (
    WatchedCollection,
    WatchedGroup,
    watched_collections,
    watched_groups,
)
from app.outbound.subscriptions.models import EXPIRED, GAVE_UP, GONE, Subscription
from app.records.record import GROUP

_PATIENCE = timedelta(minutes=5)
_LATELY = timedelta(seconds=30)
_IF_IT_STANDS_STILL = "If it does not begin to catch up, see that a worker is running."
_OUT_OF_STEP = (
    "Its application may have missed who lost {groups}, because users or groups were deleted as a "
    "whole, their memberships were excluded, or an older release wrote to them. Once the mirror is "
    "right, let the application read the members again, and mark the subscription as in step."
)
_STOPPED = {
    GONE: "Its receiver answered 410, so it is paused. Mend the receiver, then resume it.",
    GAVE_UP: "It failed for three days, so it is paused. Mend the receiver, then resume it.",
    EXPIRED: "Changes that it had not sent are past their retention, so it is paused. Let its "
    "application read its copy again, then replay from the time at which that began.",
}


class Problem(NamedTuple):
    # failing, behind, out_of_step, source_missing, or why it has stopped.
    code: str
    message: str

    @property
    def is_a_failure(self) -> bool:
        return self.code != "behind"


@dataclass(frozen=True)
class Standing:
    subscription: Subscription
    collections: Sequence[WatchedCollection] | None
    groups: Sequence[WatchedGroup]
    # The time of the oldest commit that it has not got through. None if there is none.
    behind_since: datetime | None

    @property
    def status(self) -> Literal["active", "failing", "paused"]:
        if self.subscription.paused_because:
            return "paused"
        return "failing" if self.subscription.failing_since else "active"

    @cached_property
    def problems(self) -> list[Problem]:
        """Those that need a person."""
        return [*self._of_delivery(), *self._of_sources()]

    def _of_delivery(self) -> Iterator[Problem]:
        own, long_ago = self.subscription, now() - _PATIENCE
        if own.paused_because in _STOPPED:
            yield Problem(own.paused_because, _STOPPED[own.paused_because])
        elif own.paused_because:
            return
        elif own.failing_since and own.failing_since < long_ago:
            yield Problem("failing", f"Its deliveries keep failing. {own.last_error}")
        elif self.behind_since and self.behind_since < long_ago:
            is_moving = own.last_delivered_at and own.last_delivered_at > now() - _LATELY
            advice = "It is catching up." if is_moving else _IF_IT_STANDS_STILL
            yield Problem("behind", f"It is over five minutes behind the log. {advice}")

    def _of_sources(self) -> Iterator[Problem]:
        connector_ids = {one.connector_id for one in self.groups if one.connector_id}
        gaps = {id_: gap for id_ in connector_ids if (gap := last_gap_in_memberships(id_))}
        unsure = [
            one
            for one in self.groups
            if one.in_step_since is None
            or (one.connector_id in gaps and gaps[one.connector_id] > one.in_step_since)
        ]
        if unsure:
            names = ", ".join(one.display_name or one.external_id for one in unsure)
            yield Problem("out_of_step", _OUT_OF_STEP.format(groups=names))
        missing = [one.name for one in self.collections or () if not one.has_connector]
        missing += [
            f"the group {g.external_id} of {g.connector}" for g in self.groups if _is_lost(g)
        ]
        if missing:
            message = "It names what is not in the mirror, and so hears nothing of it"
            yield Problem("source_missing", f"{message}: {', '.join(missing)}.")


def standing_of(subscription: Subscription) -> Standing:
    waiting = select(Batch.made_at).filter_by(workspace_id=subscription.workspace_id)
    waiting = waiting.where(Batch.number >= subscription.progress.first_open_commit)
    behind_since = db.session.scalar(waiting.order_by(Batch.number).limit(1))
    named = watched_collections(subscription), watched_groups(subscription)
    return Standing(subscription, *named, behind_since)


def standings() -> list[Standing]:
    every = select(Subscription).order_by(Subscription.created_at, Subscription.id)
    return [standing_of(subscription) for subscription in db.session.scalars(every).all()]


def _is_lost(group: WatchedGroup) -> bool:
    """One that is stale or deleted has been told of. One that a first load may bring is awaited."""
    if group.resource or not group.connector_id:
        return not group.resource
    collection = find_collection(group.connector_id, GROUP)
    return collection is None or collection.is_loaded
