"""A connector's webhook address, its secret, and what has been delivered."""

from datetime import timedelta
from uuid import UUID

from flask import Blueprint, render_template, request, url_for

from app.accounts.permissions import ADMIN, READ
from app.connectors.store import get_connector
from app.connectors.webhook_secrets import DEFAULT_OVERLAP, rotate_webhook_secret
from app.dashboard.access import requires
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import ConnectorTab
from app.ingest.webhooks.deliveries import MAX_WITHOUT_EFFECT, list_deliveries

blueprint = Blueprint("webhooks", __name__)
tabs = [ConnectorTab("Webhooks", "dashboard.webhooks.index", 50)]


@blueprint.get("/connectors/<uuid:connector_id>/webhooks")
@requires(READ)
def index(connector_id: UUID, new_secret: str | None = None) -> str:
    outcome = argument("outcome")
    return render_template(
        "ingest/webhooks.html",
        connector=get_connector(connector_id),
        address=url_for("api_webhooks.receive_webhook", connector_id=connector_id, _external=True),
        deliveries=list_deliveries(connector_id, requested_paging(), outcome),
        outcome=outcome,
        kept=MAX_WITHOUT_EFFECT,
        new_secret=new_secret,
    )


@blueprint.post("/connectors/<uuid:connector_id>/webhooks")
@requires(ADMIN)
def rotate(connector_id: UUID) -> str:
    overlap = timedelta(0) if request.form.get("overlap") == "none" else DEFAULT_OVERLAP
    # No redirect: the secret would have to travel in a cookie.
    return index(connector_id, rotate_webhook_secret(get_connector(connector_id), overlap))
