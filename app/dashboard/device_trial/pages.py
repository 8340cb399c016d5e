"""Choosing a subject, and beginning and ending a trial. The device is `static/device_trial.js`."""

from flask import render_template, request
from flask.typing import ResponseReturnValue

from app.accounts.permissions import ADMIN
from app.connectors.store import as_uuid
from app.dashboard import followers
from app.dashboard.access import requires, visitor
from app.dashboard.device_trial import subjects, tokens
from app.dashboard.device_trial.examples import examples_for
from app.dashboard.forms import argument, requested_paging


# On the blueprint of Followers, so that its entry in the menu is the current one.
@followers.blueprint.get("/followers/device")
@requires(ADMIN)
def choose_subject() -> str:
    connectors, search = subjects.connectors_with_memberships(), argument("search")
    asked_for = [one for one in connectors if one.slug == argument("connector")]
    connector = next(iter(asked_for or connectors), None)
    return render_template(
        "device_trial/subjects.html",
        connector_choices=[(one.slug, one.name) for one in connectors],
        connector=connector,
        search=search,
        memberships=connector and subjects.list_memberships(connector, search, requested_paging()),
    )


@followers.blueprint.post("/followers/device")
@requires(ADMIN)
def begin_trial() -> str:
    """Answers with a part of the page, so that a reload never brings back a revoked token."""
    connector, membership = subjects.get_membership(request.form.get("membership", ""))
    return render_template(
        "device_trial/device.html",
        connector=connector,
        membership=membership,
        examples=examples_for(connector, membership),
        created=tokens.begin_trial(connector, membership.subject, visitor().account.email),
    )


@followers.blueprint.post("/followers/device/end")
@requires(ADMIN)
def end_trial() -> ResponseReturnValue:
    if token_id := as_uuid(request.form.get("token_id", "")):
        tokens.end_trial(token_id)
    return "", 204
