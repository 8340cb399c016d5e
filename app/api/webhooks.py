from contextlib import suppress
from typing import Any, Literal
from uuid import UUID

from flask import Response, request
from pydantic import Field

from app.core.errors import Invalid, NotFound
from app.ingest.models import WebhookDelivery
from app.ingest.record_shapes import WebhookRecord
from app.ingest.webhooks import events
from app.ingest.webhooks.receiving import enter_connector, receive, refuse
from app.web import inputs
from app.web.outputs import View, json_response
from app.web.routing import PUBLIC, ApiBlueprint

blueprint = ApiBlueprint("Webhooks", __name__)

_CHALLENGE = "X-Okta-Verification-Challenge"


# For the OpenAPI document, which has published this name. `receive` reads the body itself.
class Event(events.Event):
    data: WebhookRecord | dict[str, Any] | None = Field(  # type: ignore[assignment]
        None,
        description="The record. A field that is left out keeps its stored value. Without "
        "`data`, the record is fetched, where its upstream allows that.",
    )


class Receipt(View):
    delivery_id: UUID
    outcome: Literal["applied", "outdated", "queued", "ignored", "repeated"]
    message: str


class Verification(View):
    verification: str


@blueprint.operation(
    "POST /api/webhooks/<connector_id>",
    PUBLIC,
    returns={200: Receipt, 202: Receipt},
    accepts={"application/json": Event | dict[str, Any]},
    errors=[401, 409],
    headers={
        "webhook-id": "A repeated one has no second effect.",
        "webhook-timestamp": "For Standard Webhooks: seconds since 1970.",
        "webhook-signature": "For Standard Webhooks.",
        "X-Webhook-Signature": "Or the hex HMAC-SHA256 of the body.",
        "X-Hub-Signature-256": "Or the same, under this name.",
    },
)
def receive_webhook(connector_id: UUID) -> Response:
    """Tell of a change upstream

    Signed with the connector's webhook secret. A body without `resourceType` is a signal, which
    requests runs. 200 means that the change is in the mirror. 202 means that a fetch or run is
    queued, or that the collection is busy and the event is stored, to be applied in order.
    """
    body = inputs.read_body()
    headers = {name.lower(): value for name, value in request.headers.items()}
    delivery = receive(connector_id, headers, body)
    receipt = {"deliveryId": delivery.id, "outcome": delivery.outcome, "message": delivery.message}
    return json_response(receipt, delivery.status)


@blueprint.operation(
    "GET /api/webhooks/<connector_id>",
    PUBLIC,
    returns=Verification,
    errors=[422],
    headers={_CHALLENGE: "The value to answer with."},
)
def verify_event_hook(connector_id: UUID) -> Verification:
    """Answer Okta's one-time check of an event hook"""
    if not enter_connector(connector_id).kind.event_hook_secret_field:
        raise NotFound("Only an Okta connector answers a GET here. Send webhooks with POST.")
    if not (challenge := request.headers.get(_CHALLENGE)):
        raise Invalid.field(_CHALLENGE, "is required")
    return Verification(verification=challenge)


@blueprint.after_request
def _log_oversized_delivery(response: Response) -> Response:
    """Such a body is refused before the view is called."""
    if response.status_code == 413 and request.view_args:
        with suppress(ValueError, NotFound):
            connector = enter_connector(UUID(request.view_args["connector_id"]))
            refuse(WebhookDelivery(connector_id=connector.id), 413, "The body is larger than 1 MB.")
    return response
