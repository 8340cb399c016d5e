"""Who did what, newest first."""

from uuid import UUID

from flask import Blueprint, render_template, request
from sqlalchemy import select

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.accounts.permissions import ADMIN
from app.connectors.store import all_connectors
from app.core.database import db
from app.dashboard.access import requires
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import MenuEntry

blueprint = Blueprint("audit", __name__)
menu = [MenuEntry("Audit log", "dashboard.audit.index", 80, "audit")]


@blueprint.get("/audit-log")
@requires(ADMIN)
def index() -> str:
    connector_id, event = request.args.get("connector", type=UUID), argument("event")
    return render_template(
        "accounts/audit_log.html",
        entries=audit.list_entries(requested_paging(50), connector_id, event),
        connector_names={connector.id: connector.name for connector in all_connectors()},
        events=sorted(db.session.scalars(select(AuditEntry.event).distinct())),
        connector_id=connector_id,
        event=event,
    )
