"""The log of a connector's webhooks, which is also used to detect repeats."""

from hashlib import sha256
from uuid import UUID

from sqlalchemy import delete, select

from app.core.database import db, sql
from app.core.paging import Paged, Paging, paginate
from app.ingest.models import REFUSED, REPEATED, WebhookDelivery

# Anyone can cause a refusal, and an eavesdropper can cause repeats, so both are capped.
MAX_WITHOUT_EFFECT = 100


def claim_webhook_id(delivery: WebhookDelivery, webhook_id: str) -> WebhookDelivery | None:
    """Returns the earlier delivery with this id, if any. Waits for one that is in progress."""
    digest = sha256(webhook_id.encode(errors="replace")).digest()
    key = int.from_bytes(sha256(delivery.connector_id.bytes + digest).digest()[:8], signed=True)
    sql("SELECT pg_advisory_xact_lock(%(key)s::int8)", {"key": key})
    query = select(WebhookDelivery).filter_by(connector_id=delivery.connector_id, id_digest=digest)
    first = db.session.scalar(query)
    delivery.id_digest = None if first else digest
    return first


def log_delivery(delivery: WebhookDelivery) -> None:
    """In the caller's transaction. The delivery is detached, so it stays readable afterwards."""
    db.session.add(delivery)
    db.session.flush()
    db.session.expunge(delivery)
    if delivery.outcome in (REFUSED, REPEATED):
        alike = select(WebhookDelivery.id).filter_by(
            connector_id=delivery.connector_id, outcome=delivery.outcome, id_digest=None
        )
        kept = alike.order_by(WebhookDelivery.received_at.desc()).limit(MAX_WITHOUT_EFFECT)
        surplus = alike.where(WebhookDelivery.id.not_in(kept)).with_for_update(skip_locked=True)
        db.session.connection().execute(
            delete(WebhookDelivery).where(WebhookDelivery.id.in_(surplus))
        )


def list_deliveries(
    connector_id: UUID, paging: Paging, outcome: str | None = None
) -> Paged[WebhookDelivery]:
    query = select(WebhookDelivery).filter_by(connector_id=connector_id)
    if outcome:
        query = query.filter_by(outcome=outcome)
    return paginate(query.order_by(WebhookDelivery.received_at.desc()), paging)
