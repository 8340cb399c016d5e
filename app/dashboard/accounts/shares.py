"""Which other workspaces may read a connector's collections."""

from datetime import UTC, datetime, time
from uuid import UUID

from flask import Blueprint, flash, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import DateField, SelectChoice, StringField
from wtforms.validators import DataRequired, Optional

from app.accounts.permissions import ADMIN
from app.connectors import shares
from app.connectors.store import get_connector
from app.core.validation import validate
from app.dashboard.access import go_to, requires
from app.dashboard.forms import CheckboxesField, form_page, problems_shown_on, requested_paging
from app.dashboard.navigation import ConnectorTab
from app.mirror.read.reader import Reader

blueprint = Blueprint("shares", __name__)
tabs = [ConnectorTab("Shares", "dashboard.shares.index", 60)]


class ShareForm(FlaskForm):  # type: ignore[misc]
    workspace = StringField(
        "Workspace", [DataRequired()], description="Its slug, which its admins can tell you."
    )
    resource_types = CheckboxesField("Collections", [DataRequired("Choose at least one")])
    expires_at = DateField(
        "Last day", [Optional()], description="In UTC. Without one, it lasts until it is revoked."
    )

    def share(self) -> shares.NewShare:
        day = self.expires_at.data
        fields = {
            "workspace": (self.workspace.data or "").strip().lower(),
            "resourceTypes": self.resource_types.data,
            "expiresAt": day and datetime.combine(day, time.max, UTC),
        }
        return validate(shares.NewShare, fields)


@blueprint.route("/connectors/<uuid:connector_id>/shares", methods=["GET", "POST"])
@requires(ADMIN)
def index(connector_id: UUID) -> ResponseReturnValue:
    connector = get_connector(connector_id)
    form = ShareForm()
    collections = Reader().connector(connector_id).collections
    form.resource_types.choices = [SelectChoice(c.resource_type) for c in collections]
    if form.validate_on_submit():
        with problems_shown_on(form):
            share = shares.create_share(connector, form.share())
            flash(f"Shared with the workspace {share.reader_workspace_slug}.")
            return go_to(url_for(".index", connector_id=connector_id))
    listed = shares.list_shares(connector, requested_paging())
    return form_page("accounts/shares.html", form, connector=connector, shares=listed)


@blueprint.post("/connectors/<uuid:connector_id>/shares/<uuid:share_id>/revoke")
@requires(ADMIN)
def revoke(connector_id: UUID, share_id: UUID) -> ResponseReturnValue:
    shares.revoke_share(get_connector(connector_id), share_id)
    flash("The share is revoked.")
    return go_to(url_for(".index", connector_id=connector_id))
