"""The list of subscriptions, one's page and its deliveries, and the forms that make and edit it."""

from typing import Any
from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue

from app.accounts.permissions import ADMIN
from app.core import json_codec
from app.core.validation import validate
from app.dashboard.access import go_to, requires
from app.dashboard.change_log.choices import collection_labels, named_like
from app.dashboard.forms import argument, form_page, problems_shown_on, requested_paging
from app.dashboard.sending.versions import Version, secret_value, values_of
from app.dashboard.subscriptions.controls import secret_version
from app.dashboard.subscriptions.forms import (
    NewSubscriptionForm,
    SubscriptionForm,
    in_the_forms_words,
)
from app.dashboard.subscriptions.group_choices import group_value
from app.mirror.log.change_types import ACCESS_TYPES
from app.mirror.read.changes.log_reader import LogReader
from app.ops.liveness import missing_roles
from app.outbound.subscriptions import store
from app.outbound.subscriptions.attempts import get_attempt, list_attempts
from app.outbound.subscriptions.health import standing_of, standings
from app.outbound.subscriptions.store import NewSubscription, SubscriptionChanges
from app.records.record import GROUP

blueprint = Blueprint("subscriptions", __name__, url_prefix="/subscriptions")


@blueprint.get("")
@requires(ADMIN)
def index() -> str:
    return render_template(
        "subscriptions/index.html", standings=standings(), missing_roles=missing_roles()
    )


@blueprint.route("/new", methods=["GET", "POST"])
@requires(ADMIN)
def create() -> ResponseReturnValue:
    form = NewSubscriptionForm()
    if form.validate_on_submit():
        with problems_shown_on(form, in_the_forms_words):
            made = store.create_subscription(validate(NewSubscription, form.given()))
            # No redirect: the secret would have to travel in a cookie.
            return render_template("subscriptions/secret.html", is_new=True, **made._asdict())
    return form_page("subscriptions/form.html", form, subscription=None)


@blueprint.route("/<uuid:subscription_id>/edit", methods=["GET", "POST"])
@requires(ADMIN)
def edit(subscription_id: UUID) -> ResponseReturnValue:
    subscription = store.get_subscription(subscription_id, lock=request.method == "POST")
    address = {"url": secret_value("The address", subscription.sealed_url)}
    version = Version.checked(values_of(SubscriptionForm(subscription, formdata=None)) | address)
    form = SubscriptionForm(subscription)
    if not version.changes and form.validate_on_submit():
        with problems_shown_on(form, in_the_forms_words):
            store.update_subscription(subscription_id, validate(SubscriptionChanges, form.given()))
            flash("The subscription is saved.")
            return go_to(url_for(".show", subscription_id=subscription_id))
    return form_page("subscriptions/form.html", form, subscription=subscription, version=version)


@blueprint.get("/groups")
@requires(ADMIN)
def find_groups() -> str:
    name = argument("group_name")
    return render_template(
        "subscriptions/found_groups.html",
        matches=named_like(name, GROUP) if name else None,
        group_value=group_value,
    )


@blueprint.get("/<uuid:subscription_id>")
@requires(ADMIN)
def show(subscription_id: UUID) -> str:
    subscription = store.get_subscription(subscription_id)
    failed = {"failed": True, "delivered": False}.get(argument("status"))
    return render_template(
        "subscriptions/show.html",
        subscription=subscription,
        standing=standing_of(subscription),
        collections=collection_labels(LogReader()),
        gets_access=bool(set(subscription.types or ACCESS_TYPES).intersection(ACCESS_TYPES)),
        deliveries=list_attempts(subscription_id, requested_paging(), failed),
        failed=failed,
        body_of=_body_of,
        version=Version(secret_version(subscription)),
        missing_roles=missing_roles(),
    )


@blueprint.get("/<uuid:subscription_id>/deliveries/<uuid:delivery_id>")
@requires(ADMIN)
def delivery(subscription_id: UUID, delivery_id: UUID) -> str:
    subscription = store.get_subscription(subscription_id)
    attempt = get_attempt(subscription_id, delivery_id)
    return render_template(
        "subscriptions/delivery.html",
        subscription=subscription,
        delivery=attempt,
        body=_body_of(attempt.request_body),
    )


def _body_of(request_body: str | None) -> Any:
    return json_codec.loads(request_body) if request_body else None
