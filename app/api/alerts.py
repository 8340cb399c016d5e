from datetime import datetime
from typing import Any, Literal
from uuid import UUID

from pydantic import Field

from app.accounts.permissions import ADMIN
from app.core.paging import Paged
from app.ops.alerts import destinations
from app.ops.alerts.delivering import list_deliveries
from app.ops.alerts.destinations import DestinationChanges, Kind, NewDestination
from app.ops.alerts.events import EventName
from app.ops.alerts.models import Delivery, Destination
from app.web.inputs import PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Alerts", __name__)

_ONE = "/api/alert-destinations/<destination_id>"


class DestinationView(View):
    id: UUID
    name: str
    kind: Kind
    host: str = Field(description="All that is shown of the address.")
    events: list[EventName] = Field(description="With the first seven, it gets all the others too.")
    gone_at: datetime | None = Field(
        description="When it answered 410. It then needs a new address, or to pass a test."
    )
    created_at: datetime


class NewDestinationView(DestinationView):
    signing_secret: str | None = Field(description="Shown this once. Null for Slack.")


class AlertTestView(View):
    ok: bool
    message: str


class DeliveryView(View):
    id: UUID = Field(description="Also the `webhook-id` header.")
    destination_id: UUID
    event: EventName | Literal["alert.test"]
    message: str
    data: dict[str, Any]
    status: Literal["pending", "delivered", "failed"]
    attempts: int
    error: str | None = Field(description="Why the last attempt failed.")
    created_at: datetime
    last_attempt_at: datetime | None
    due_at: datetime | None = Field(description="The earliest time of the next attempt.")


class DeliveryQuery(PageQuery):
    destination_id: UUID | None = None


@blueprint.operation("GET /api/alert-destinations", ADMIN, returns=PagedList[DestinationView])
def list_alert_destinations(query: PageQuery) -> Paged[Destination]:
    """List the destinations of alerts"""
    return destinations.list_destinations(query.paging)


@blueprint.operation(
    "POST /api/alert-destinations", ADMIN, returns={201: NewDestinationView}, errors=[409]
)
def create_alert_destination(body: NewDestination) -> NewDestinationView:
    """Add a destination for alerts

    A `webhook` gets events signed as Standard Webhooks. `slack` is any address that takes Slack's
    incoming messages. Adding one does not call it.
    """
    created = destinations.create_destination(body)
    shown = DestinationView.model_validate(created.destination)
    return NewDestinationView(**dict(shown), signing_secret=created.signing_secret)


@blueprint.operation(f"GET {_ONE}", ADMIN, returns=DestinationView)
def get_alert_destination(destination_id: UUID) -> Destination:
    """Get a destination"""
    return destinations.get_destination(destination_id)


@blueprint.operation(f"PATCH {_ONE}", ADMIN, returns=DestinationView)
def update_alert_destination(destination_id: UUID, body: DestinationChanges) -> Destination:
    """Change a destination's name, address or events"""
    return destinations.update_destination(destination_id, body)


@blueprint.operation(f"DELETE {_ONE}", ADMIN)
def delete_alert_destination(destination_id: UUID) -> None:
    """Delete a destination, with its deliveries"""
    destinations.delete_destination(destination_id)


@blueprint.operation(f"POST {_ONE}/test", ADMIN, returns=AlertTestView)
def send_test_alert(destination_id: UUID) -> AlertTestView:
    """Send a test alert now"""
    error = destinations.send_test(destination_id).error
    return AlertTestView(ok=error is None, message=error or "The test alert was delivered.")


@blueprint.operation("GET /api/alert-deliveries", ADMIN, returns=PagedList[DeliveryView])
def list_alert_deliveries(query: DeliveryQuery) -> Paged[Delivery]:
    """List the deliveries of alerts, newest first"""
    return list_deliveries(query.paging, query.destination_id)
