"""Where the workspace's alerts go, and what became of the recent ones."""

from typing import Any
from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue
from wtforms import RadioField, StringField, URLField
from wtforms.validators import DataRequired

from app.accounts.permissions import ADMIN
from app.core.paging import Paging
from app.core.validation import validate
from app.dashboard.access import go_to, requires
from app.dashboard.forms import (
    CheckboxesField,
    form_page,
    labelled,
    problems_shown_on,
    requested_paging,
)
from app.dashboard.navigation import MenuEntry
from app.dashboard.sending.addresses import AddressForm
from app.dashboard.sending.once import claim_form
from app.dashboard.sending.versions import Version, secret_value, values_of
from app.ops.alerts import destinations
from app.ops.alerts.delivering import list_deliveries
from app.ops.alerts.destinations import CreatedDestination, DestinationChanges, NewDestination
from app.ops.alerts.events import EVENTS, events_heard
from app.ops.alerts.models import SLACK, WEBHOOK
from app.ops.liveness import SCHEDULER, missing_roles

blueprint = Blueprint("alerts", __name__)
menu = [MenuEntry("Alerts", "dashboard.alerts.index", 50, "alert")]

_KINDS = {
    SLACK: "Slack, or a service that takes Slack's incoming messages",
    WEBHOOK: "Webhook: JSON, signed as Standard Webhooks",
}


class DestinationForm(AddressForm):
    name = StringField("Name", [DataRequired()])
    events = CheckboxesField(
        "Send an alert when",
        [DataRequired("Choose at least one.")],
        choices=labelled(EVENTS),
        default=list(EVENTS),
        description="A destination that has the first seven gets all the others too.",
    )

    def given(self) -> dict[str, Any]:
        return {field.name: field.data for field in self if field.data and field.id != "csrf_token"}


class NewDestinationForm(DestinationForm):
    kind = RadioField(
        "Kind",
        choices=labelled(_KINDS),
        default=SLACK,
    )
    url = URLField(
        "Address", [DataRequired()], description="It is stored encrypted and not shown again."
    )


@blueprint.get("/alerts")
@requires(ADMIN)
def index(created: CreatedDestination | None = None) -> str:
    return render_template(
        "alerts/index.html",
        destinations=destinations.list_destinations(Paging(page_size=1000)).items,
        deliveries=list_deliveries(requested_paging()),
        events=EVENTS,
        events_heard=events_heard,
        scheduler_is_missing=SCHEDULER in missing_roles(),
        created=created,
    )


@blueprint.get("/alerts/new")
@blueprint.post("/alerts")
@requires(ADMIN)
def create() -> ResponseReturnValue:
    form = NewDestinationForm()
    if form.validate_on_submit():
        with problems_shown_on(form):
            created = destinations.create_destination(validate(NewDestination, form.given()))
            if created.signing_secret:
                # No redirect: the secret would have to travel in a cookie.
                return index(created)
            flash("The destination is added. Send it a test.")
            return go_to(url_for(".index"))
    return form_page("alerts/form.html", form, destination=None)


@blueprint.route("/alerts/<uuid:destination_id>", methods=["GET", "POST"])
@requires(ADMIN)
def edit(destination_id: UUID) -> ResponseReturnValue:
    destination = destinations.get_destination(destination_id, lock=request.method == "POST")
    stored = {"name": destination.name, "events": events_heard(destination.events)}
    address = {"url": secret_value("The address", destination.sealed_url)}
    version = Version.checked(values_of(DestinationForm(formdata=None, **stored)) | address)
    form = DestinationForm(**stored)
    if not version.changes and form.validate_on_submit():
        with problems_shown_on(form):
            changes = validate(DestinationChanges, form.given())
            destinations.update_destination(destination_id, changes)
            flash("The destination is saved.")
            return go_to(url_for(".index"))
    return form_page("alerts/form.html", form, destination=destination, version=version)


@blueprint.post("/alerts/<uuid:destination_id>/test")
@requires(ADMIN)
def send_test(destination_id: UUID) -> ResponseReturnValue:
    claim_form()
    if error := destinations.send_test(destination_id).error:
        flash(f"The test alert was not delivered. {error}", "error")
    else:
        flash("The test alert was delivered.")
    return go_to(url_for(".index"))


@blueprint.post("/alerts/<uuid:destination_id>/delete")
@requires(ADMIN)
def delete(destination_id: UUID) -> ResponseReturnValue:
    destinations.delete_destination(destination_id)
    flash("The destination is deleted.")
    return go_to(url_for(".index"))
