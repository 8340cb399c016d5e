"""Where a workspace's alerts go."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import Field, StringConstraints
from sqlalchemy import delete, select, update

from app.accounts import audit
from app.connectors.webhook_secrets import new_webhook_secret
from app.core.clock import now
from app.core.database import action, db
from app.core.errors import Conflict, NotFound
from app.core.paging import Paged, Paging, count_rows, paginate
from app.core.secrets import seal
from app.core.validation import Schema
from app.ops.alerts import wording
from app.ops.alerts.delivering import deliver_now
from app.ops.alerts.events import EVENTS, EventName, events_heard
from app.ops.alerts.models import (
    PENDING,
    WEBHOOK,
    Announced,
    AnnouncedFailure,
    Delivery,
    Destination,
)
from app.outbound.posting import Address, address_if_readable, host_of

MAX_DESTINATIONS = 20

Kind = Literal["webhook", "slack"]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Events = Annotated[list[EventName], Field(min_length=1)]


class NewDestination(Schema):
    name: Name
    kind: Kind = "webhook"
    url: Address
    events: Events | None = Field(None, description="All of them, if left out.")


class DestinationChanges(Schema):
    """What is left out, or null, keeps its value."""

    name: Name | None = None
    url: Address | None = None
    events: Events | None = None


@dataclass(frozen=True)
class CreatedDestination:
    destination: Destination
    # None for Slack, which checks no signature.
    signing_secret: str | None


def list_destinations(paging: Paging) -> Paged[Destination]:
    return paginate(select(Destination).order_by(Destination.created_at, Destination.id), paging)


def get_destination(destination_id: UUID, lock: bool = False) -> Destination:
    destination = db.session.get(Destination, destination_id, with_for_update=lock or None)
    if destination is None:
        raise NotFound("There is no such alert destination.")
    return destination


@action()
def create_destination(new: NewDestination) -> CreatedDestination:
    if count_rows(select(Destination)) >= MAX_DESTINATIONS:
        raise Conflict(f"A workspace can have at most {MAX_DESTINATIONS} alert destinations.")
    secret = new_webhook_secret() if new.kind == WEBHOOK else None
    destination = Destination(
        kind=new.kind, events=list(EVENTS), sealed_signing_secret=seal(secret) if secret else None
    )
    _apply(destination, new)
    destination.unbriefed_events = events_heard(destination.events)
    audit.record("alert_destination_created", None, None, **_described(destination))
    return CreatedDestination(destination, secret)


@action()
def update_destination(destination_id: UUID, changes: DestinationChanges) -> Destination:
    destination = get_destination(destination_id, lock=True)
    if changes.url is not None:
        # Alerts that failed at the old address are retried at once.
        waiting = update(Delivery).filter_by(destination_id=destination_id, status=PENDING)
        db.session.execute(waiting.where(Delivery.error.is_not(None)).values(due_at=now()))
    before = _fields_of(destination)
    _apply(destination, changes)
    changed = audit.changed(before, _fields_of(destination), secrets={"url"})
    gained = set(events_heard(destination.events)) - set(before["events"])
    destination.unbriefed_events = sorted(gained.union(destination.unbriefed_events))
    audit.record(
        "alert_destination_updated", None, None, changed=changed, **_described(destination)
    )
    return destination


@action()
def delete_destination(destination_id: UUID) -> None:
    destination = get_destination(destination_id, lock=True)
    audit.record("alert_destination_deleted", name=destination.name, host=destination.host)
    db.session.delete(destination)
    if not count_rows(select(Destination)):
        # Forgotten, so that the next destination is alerted to whatever is wrong by then.
        db.session.execute(delete(Announced))
        db.session.execute(delete(AnnouncedFailure))


def send_test(destination_id: UUID) -> Delivery:
    delivery = deliver_now(get_destination(destination_id), wording.trial())
    with action():
        # It may have been deleted while the test was under way.
        destination = get_destination(destination_id, lock=True)
        db.session.add(delivery)
        if delivery.error is None:
            _revive(destination)
        audit.record("alert_destination_tested", name=destination.name, status=delivery.status)
    return delivery


def _apply(destination: Destination, given: NewDestination | DestinationChanges) -> None:
    if given.name is not None:
        destination.name = given.name
    if given.url is not None:
        destination.sealed_url = seal(given.url)
        destination.host = host_of(given.url)
        _revive(destination)
    if given.events is not None:
        destination.events = [name for name in EVENTS if name in given.events]
    db.session.add(destination)


def _revive(destination: Destination) -> None:
    """It has missed alerts, so it is told how things stand."""
    if destination.gone_at:
        destination.gone_at, destination.unbriefed_events = None, events_heard(destination.events)


def _described(destination: Destination) -> dict[str, Any]:
    return {"name": destination.name, "host": destination.host, "events": destination.events}


def _fields_of(destination: Destination) -> dict[str, Any]:
    url = address_if_readable(destination.sealed_url)
    return _described(destination) | {"events": events_heard(destination.events), "url": url}
