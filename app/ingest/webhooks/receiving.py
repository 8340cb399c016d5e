"""A webhook from its arrival to its commit."""

from collections.abc import Mapping
from uuid import UUID, uuid4

from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.settings import stored_settings
from app.connectors.store import get_connector
from app.connectors.upstream import require_served_type
from app.connectors.webhook_secrets import accepted_webhook_secrets
from app.core.database import Scope, db, enter_scope, maintenance_scope
from app.core.errors import NotFound, SyncsteadError, Unauthenticated
from app.core.text import storable
from app.ingest.models import REFUSED, REPEATED, WebhookDelivery
from app.ingest.webhooks import effects
from app.ingest.webhooks.deliveries import claim_webhook_id, commit_delivery
from app.ingest.webhooks.events import read_event
from app.ingest.webhooks.signatures import require_signature, same_secret
from app.mirror.collections import ensure_collection
from app.records.envelopes import parse_envelope

_SHOWN_LENGTH = 300


def enter_connector(connector_id: UUID) -> Connector:
    """Enters its workspace for the rest of the app context. The sender is still a stranger."""
    with maintenance_scope():
        workspace_id = db.session.scalar(select(Connector.workspace_id).filter_by(id=connector_id))
    if workspace_id is None:
        raise NotFound("There is no such connector.")
    enter_scope(Scope(workspace_id))
    return get_connector(connector_id)


def receive(connector: Connector, headers: Mapping[str, str], body: bytes) -> WebhookDelivery:
    """`headers` are in lower case. Whether it returns or raises, the delivery has been logged."""
    delivery = WebhookDelivery(id=uuid4(), connector_id=connector.id)
    try:
        effect = _take(connector, delivery, headers, body)
    except SyncsteadError as error:
        refuse(delivery, error.status, error.message)
        raise
    delivery.outcome, delivery.status, delivery.message = effect
    commit_delivery(delivery)
    return delivery


def refuse(delivery: WebhookDelivery, status: int, reason: str) -> None:
    """Its `webhook-id` stays free, so that the sender can mend it and try again."""
    db.session.rollback()
    delivery.outcome, delivery.status, delivery.id_digest = REFUSED, status, None
    delivery.message = storable(reason[:_SHOWN_LENGTH])
    commit_delivery(delivery)


def _take(
    connector: Connector, delivery: WebhookDelivery, headers: Mapping[str, str], body: bytes
) -> effects.Effect:
    if _is_okta_hook(connector, headers):
        delivery.action = "event hook"
        return effects.take_okta_hook(connector, parse_envelope(body), delivery.id)
    require_signature(accepted_webhook_secrets(connector), headers, body)
    webhook_id = headers.get("webhook-id")
    delivery.webhook_id = webhook_id and storable(webhook_id[:_SHOWN_LENGTH])
    event = read_event(parse_envelope(body))
    delivery.action = event.action if event else "signal"
    if event:
        delivery.resource_type, delivery.external_id = event.resource_type, event.resource_id
        require_served_type(connector, event.resource_type)
        collection = ensure_collection(connector, event.resource_type)
        db.session.commit()
    if webhook_id and (first := claim_webhook_id(delivery, webhook_id)):
        return effects.Effect(REPEATED, first.status, "This webhook-id was received before.")
    if event:
        return effects.take_event(connector, collection, event, delivery.id)
    return effects.take_signal(connector)


def _is_okta_hook(connector: Connector, headers: Mapping[str, str]) -> bool:
    """Okta does not sign: it sends a fixed secret."""
    presented = headers.get("authorization")
    signed = any("signature" in name for name in headers)
    secret_field = connector.kind.event_hook_secret_field
    if not secret_field or not presented:
        return False
    secret = getattr(stored_settings(connector), secret_field)
    if secret and same_secret(presented, secret.get_secret_value()):
        return True
    if signed:
        return False
    raise Unauthenticated("The Authorization header is not this connector's event hook secret.")
