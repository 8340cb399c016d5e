"""Which other workspaces may read a connector's collections."""

from datetime import UTC, datetime, time
from typing import Any
from uuid import UUID

from flask import Blueprint, flash, request, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import DateField, SelectChoice, StringField
from wtforms.validators import DataRequired, Optional

from app.accounts.permissions import ADMIN
from app.connectors import shares
from app.connectors.models import Connector
from app.connectors.store import get_connector
from app.core.clock import now
from app.core.validation import validate
from app.dashboard.access import go_to, requires
from app.dashboard.formatting import plural
from app.dashboard.forms import (
    CheckboxesField,
    argument,
    form_page,
    problems_shown_on,
    requested_paging,
)
from app.dashboard.navigation import ConnectorTab
from app.dashboard.sending.versions import Version, values_of
from app.mirror.collections import resource_types_of

blueprint = Blueprint("shares", __name__)
tabs = [ConnectorTab("Shares", "dashboard.shares.index", 60)]


class ShareForm(FlaskForm):  # type: ignore[misc]
    workspace = StringField(
        "Workspace",
        [DataRequired()],
        description="Its slug, which its members see at the top of their menu.",
    )
    resource_types = CheckboxesField("Collections", [DataRequired("Choose at least one")])
    expires_at = DateField(
        "Last day", [Optional()], description="In UTC. Without one, it lasts until it is revoked."
    )

    def __init__(self, connector: Connector, edited: str, **options: Any) -> None:
        """`edited` is the slug of the workspace whose share it starts from, if any."""
        given = shares.shares_with(connector, edited)
        self.is_edit = bool(given)
        # Saving it unchanged must give nothing that has ended, and nothing for longer.
        given = [one for one in given if not one.expires_at or one.expires_at > now()] or given
        types = sorted({name for share in given for name in share.resource_types})
        self._end = min((one.expires_at for one in given if one.expires_at), default=None)
        last_day = self._end and self._end.astimezone(UTC).date()
        super().__init__(workspace=edited, resource_types=types, expires_at=last_day, **options)
        offered = sorted({*resource_types_of(connector.id), *types})
        self.resource_types.choices = [SelectChoice(name) for name in offered]

    def share(self) -> shares.NewShare:
        day, end = self.expires_at.data, self._end
        # A program may have given an hour too, which an unchanged day must not extend.
        if not (end and day == end.astimezone(UTC).date()):
            end = datetime.combine(day, time.max, UTC) if day else None
        fields = {
            "workspace": (self.workspace.data or "").strip().lower(),
            "resourceTypes": self.resource_types.data,
            "expiresAt": end,
        }
        return validate(shares.NewShare, fields)


@blueprint.route("/connectors/<uuid:connector_id>/shares", methods=["GET", "POST"])
@requires(ADMIN)
def index(connector_id: UUID) -> ResponseReturnValue:
    connector, edited = get_connector(connector_id), argument("workspace")
    if request.method == "POST":
        shares.lock_shares(connector)
    version = Version.checked(values_of(ShareForm(connector, edited, formdata=None)))
    form = ShareForm(connector, edited)
    if not version.changes and form.validate_on_submit():
        with problems_shown_on(form):
            flash(_share(connector, form.share()))
            return go_to(url_for(".index", connector_id=connector_id))
    listed = shares.list_shares(connector, requested_paging())
    remains = {
        share.id: _in_words(shares.types_read(connector, share.reader_workspace_slug, share.id))
        for share in listed.items
    }
    context = {"connector": connector, "shares": listed, "remains": remains, "version": version}
    return form_page("accounts/shares.html", form, **context)


@blueprint.post("/connectors/<uuid:connector_id>/shares/<uuid:share_id>/revoke")
@requires(ADMIN)
def revoke(connector_id: UUID, share_id: UUID) -> ResponseReturnValue:
    connector = get_connector(connector_id)
    slug = shares.revoke_share(connector, share_id)
    if remains := _in_words(shares.types_read(connector, slug)):
        flash(f"The share is revoked, but {slug} still reads {remains} by another.", "warning")
    else:
        flash(f"The share is revoked. The workspace {slug} reads nothing of this connector now.")
    return go_to(url_for(".index", connector_id=connector_id))


def _share(connector: Connector, wanted: shares.NewShare) -> str:
    """Returns what has become of the workspace's access."""
    slug = wanted.workspace
    before = shares.types_read(connector, slug)
    share = shares.set_share(connector, wanted)
    lost = _in_words(sorted(set(before) - set(share.resource_types)))
    reads = f"{_in_words(share.resource_types)}, {_until(share.expires_at)}"
    if not before:
        return f"Shared with the workspace {slug}. It reads {reads}."
    return f"The share with {slug} is changed. It now reads {reads}." + (
        f" It no longer reads {lost}." if lost else ""
    )


def _until(end: datetime | None) -> str:
    if end is None:
        return "with no end"
    end = end.astimezone(UTC)
    is_whole_day = end.time() == time.max
    return f"until the end of {end:%Y-%m-%d}" if is_whole_day else f"until {end:%Y-%m-%d %H:%M} UTC"


def _in_words(resource_types: list[str]) -> str:
    return ", ".join(map(plural, resource_types))
