"""What an admin does with subscriptions."""

from datetime import datetime, timedelta
from typing import Annotated, Any, NamedTuple
from uuid import UUID, uuid4

from pydantic import Field, StringConstraints
from sqlalchemy import select

from app.accounts import audit
from app.connectors.webhook_secrets import DEFAULT_OVERLAP, new_webhook_secret
from app.core.clock import iso, now
from app.core.database import action, db, release_connection
from app.core.errors import Conflict, Invalid, NotFound
from app.core.paging import Paged, Paging, count_rows, paginate
from app.core.secrets import seal
from app.core.validation import Schema
from app.mirror.log.change_types import ChangeType
from app.mirror.read.changes.places import extent, place_before
from app.outbound.posting import Address, Sender, address_if_readable, host_of
from app.outbound.subscriptions import interests
from app.outbound.subscriptions.attempts import Receiver
from app.outbound.subscriptions.interests import GroupReference
from app.outbound.subscriptions.models import BY_ADMIN, Attempt, Progress, Subscription

MAX_SUBSCRIPTIONS = 50
TEST = "subscription.test"

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Groups = Annotated[list[GroupReference], Field(max_length=200)]


class _Interests(Schema):
    collections: Annotated[list[str], Field(min_length=1, max_length=200)] | None = Field(
        None, description="Such as `hr.user`. Null is all of them. It does not narrow `access.*`."
    )
    types: Annotated[list[ChangeType], Field(min_length=1)] | None = Field(
        None, description="Null is all of them, also those that a later release adds."
    )
    groups: Groups | None = Field(None, description="Those for which it gets `access.*`.")


class NewSubscription(_Interests):
    name: Name
    url: Address


class SubscriptionChanges(_Interests):
    """What is left out keeps its value."""

    name: Name | None = None
    url: Address | None = None
    paused: bool | None = Field(None, description="`false` goes on from where it stands.")


class WithSecret(NamedTuple):
    subscription: Subscription
    secret: str


def list_subscriptions(paging: Paging) -> Paged[Subscription]:
    return paginate(select(Subscription).order_by(Subscription.created_at, Subscription.id), paging)


def get_subscription(subscription_id: UUID, lock: bool = False) -> Subscription:
    locking = {"key_share": True} if lock else None
    found = db.session.get(
        Subscription, subscription_id, with_for_update=locking, populate_existing=lock
    )
    if found is None:
        raise NotFound("There is no such subscription.")
    return found


@action()
def create_subscription(new: NewSubscription) -> WithSecret:
    """It begins at the log's end, and so with the present members of its groups."""
    if count_rows(select(Subscription)) >= MAX_SUBSCRIPTIONS:
        raise Conflict(f"A workspace can have at most {MAX_SUBSCRIPTIONS} subscriptions.")
    secret = new_webhook_secret()
    subscription = Subscription(id=uuid4(), sealed_secret=seal(secret), groups=[])
    subscription.move_to(Progress(*extent().head))
    _apply(subscription, new)
    db.session.add(subscription)
    record_event("subscription_created", subscription, **_described(subscription))
    return WithSecret(subscription, secret)


@action()
def update_subscription(subscription_id: UUID, changes: SubscriptionChanges) -> Subscription:
    subscription = get_subscription(subscription_id, lock=True)
    before = _fields_of(subscription)
    _apply(subscription, changes)
    if changes.url is not None:
        # What failed at the old address is tried again at once.
        subscription.due_at = now()
    if changed := audit.changed(before, _fields_of(subscription), secrets={"url"}):
        record_event("subscription_updated", subscription, changed=changed)
    if changes.paused and not subscription.paused_because:
        subscription.paused_because = BY_ADMIN
        record_event("subscription_paused", subscription)
    elif changes.paused is False:
        _resume(subscription)
    return subscription


@action()
def delete_subscription(subscription_id: UUID) -> None:
    subscription = get_subscription(subscription_id, lock=True)
    record_event("subscription_deleted", subscription, host=subscription.host)
    db.session.delete(subscription)


@action()
def replay(subscription_id: UUID, since: datetime) -> Subscription:
    """It only ever goes back, unless what it had not yet sent is past its retention."""
    subscription = get_subscription(subscription_id, lock=True)
    if since > now():
        raise Invalid.field("since", "is in the future")
    start = Progress(*place_before(since))
    if _has_expired(subscription) or start.first_open_commit <= subscription.number:
        subscription.move_to(start)
    subscription.replays += 1
    subscription.forget_failures()
    if subscription.paused_because != BY_ADMIN:
        subscription.paused_because = None
    record_event("subscription_replayed", subscription, since=iso(since))
    return subscription


@action()
def rotate_secret(subscription_id: UUID, overlap: timedelta = DEFAULT_OVERLAP) -> WithSecret:
    """For `overlap`, deliveries are signed with both, so the receiver can switch without loss."""
    subscription, secret = get_subscription(subscription_id, lock=True), new_webhook_secret()
    subscription.sealed_old_secret = subscription.sealed_secret
    subscription.old_secret_expires_at = now() + overlap
    subscription.sealed_secret = seal(secret)
    record_event(
        "subscription_secret_rotated", subscription, overlapSeconds=overlap.total_seconds()
    )
    return WithSecret(subscription, secret)


@action()
def note_in_step(subscription_id: UUID) -> Subscription:
    """An admin says that its application has read its groups' members again."""
    subscription = get_subscription(subscription_id, lock=True)
    interests.note_in_step(subscription)
    record_event("subscription_in_step", subscription)
    return subscription


def send_test(subscription_id: UUID) -> Attempt:
    """One attempt, ahead of whatever is waiting, and also while it is paused."""
    subscription = get_subscription(subscription_id)
    data = {"subscription": {"id": str(subscription.id), "name": subscription.name}}
    document = {"id": str(uuid4()), "type": TEST, "timestamp": iso(now()), "data": data}
    receiver = Receiver(subscription)
    release_connection()
    with Sender() as sender:
        attempt, outcome = receiver.send(sender, document)
    with action():
        # It may have been deleted while the test was under way.
        subscription = get_subscription(subscription_id)
        db.session.add(attempt)
        record_event("subscription_tested", subscription, ok=outcome.error is None)
    return attempt


def _resume(subscription: Subscription) -> None:
    """For one that is only failing, this is a wish to try again now."""
    subscription.due_at = now()
    if not subscription.paused_because:
        return
    if _has_expired(subscription):
        raise Conflict(
            "Changes that it has not sent are past their retention. Let its application read its "
            "copy again, and replay from the time at which that began."
        )
    subscription.paused_because = None
    subscription.forget_failures()
    record_event("subscription_resumed", subscription)


def _has_expired(subscription: Subscription) -> bool:
    return subscription.progress.first_open_commit <= extent().purged_to.number


def _apply(subscription: Subscription, given: NewSubscription | SubscriptionChanges) -> None:
    if given.name is not None:
        subscription.name = given.name
    if given.url is not None:
        subscription.sealed_url, subscription.host = seal(given.url), host_of(given.url)
    if "collections" in given.model_fields_set:
        named = given.collections
        subscription.collections = named and interests.stored_collections(named)
    if "types" in given.model_fields_set:
        subscription.types = sorted(set(given.types)) if given.types else None
    if "groups" in given.model_fields_set:
        subscription.groups = interests.stored_groups(given.groups or (), subscription.groups)
    interests.require_something_to_hear(subscription)


def record_event(event: str, subscription: Subscription, **meta: Any) -> None:
    named = {"subscriptionId": str(subscription.id), "name": subscription.name}
    audit.record(event, None, None, **named | meta)


def _described(subscription: Subscription) -> dict[str, Any]:
    collections = interests.watched_collections(subscription)
    return {
        "name": subscription.name,
        "host": subscription.host,
        "collections": collections and [one.name for one in collections],
        "types": subscription.types,
        "groups": [f"{one['slug']}: {one['externalId']}" for one in subscription.groups],
    }


def _fields_of(subscription: Subscription) -> dict[str, Any]:
    return _described(subscription) | {"url": address_if_readable(subscription.sealed_url)}
