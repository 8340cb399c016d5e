"""Dismissing a warning from its notice."""

from uuid import UUID

from flask import Blueprint, flash, request
from flask.typing import ResponseReturnValue

from app.accounts.permissions import UPDATE
from app.collections.status import status_of
from app.collections.warnings import CODES, Code, dismiss_warning
from app.connectors.store import get_connector
from app.core.errors import NotFound
from app.dashboard.access import go_back, requires

blueprint = Blueprint(
    "warnings", __name__, url_prefix="/connectors/<uuid:connector_id>/collections/<resource_type>"
)


@blueprint.post("/warnings/<code>/dismiss")
@requires(UPDATE)
def dismiss(connector_id: UUID, resource_type: str, code: Code) -> ResponseReturnValue:
    collection = status_of(get_connector(connector_id).id, resource_type).collection
    if code not in CODES:
        raise NotFound("There is no such warning.")
    dismiss_warning(collection, code, as_read=request.form.get("read", ""))
    if any(warning.code == code for warning in status_of(connector_id, resource_type).warnings):
        flash("The warning changed while you were reading it, so it stays.", "warning")
    else:
        flash("The warning is hidden until it has something new to report.")
    return go_back()
