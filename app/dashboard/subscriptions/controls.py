"""A subscription's buttons. Each says what really came of it, since its page may be out of date."""

from datetime import timedelta
from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue
from pydantic import TypeAdapter, ValidationError

from app.accounts.permissions import ADMIN
from app.connectors.webhook_secrets import DEFAULT_OVERLAP
from app.core.errors import Conflict, Invalid
from app.dashboard.access import go_to, requires
from app.dashboard.formatting import in_zone
from app.dashboard.forms import form_page, problems_shown_on
from app.dashboard.sending.once import claim_form
from app.dashboard.sending.versions import Value, Version, secret_value
from app.dashboard.subscriptions.forms import ReplayForm
from app.mirror.read.changes.places import extent
from app.mirror.read.past.moment import BeforeThePast
from app.outbound.subscriptions import store
from app.outbound.subscriptions.models import Subscription
from app.outbound.subscriptions.store import SubscriptionChanges
from app.web.instants import Instant

blueprint = Blueprint(
    "subscription_controls", __name__, url_prefix="/subscriptions/<uuid:subscription_id>"
)

_ROTATED_MEANWHILE = (
    "No secret was made, because one has been made since this page was opened. Yet another would "
    "end the one before it at once, which the application may still use."
)


def secret_version(subscription: Subscription) -> dict[str, Value]:
    return {"secret": secret_value("The secret", subscription.sealed_secret)}


@blueprint.post("/test")
@requires(ADMIN)
def send_test(subscription_id: UUID) -> ResponseReturnValue:
    claim_form()
    if error := store.send_test(subscription_id).error:
        flash(f"The test was not delivered. {error}", "error")
    else:
        flash("The test was delivered.")
    return _to_its_page(subscription_id)


@blueprint.post("/pause")
@requires(ADMIN)
def pause(subscription_id: UUID) -> ResponseReturnValue:
    if store.get_subscription(subscription_id, lock=True).paused_because:
        flash("It was paused already.", "info")
    else:
        store.update_subscription(subscription_id, SubscriptionChanges(paused=True))
        flash("It is paused. A delivery that is under way still ends.")
    return _to_its_page(subscription_id)


@blueprint.post("/resume")
@requires(ADMIN)
def resume(subscription_id: UUID) -> ResponseReturnValue:
    if not store.get_subscription(subscription_id, lock=True).paused_because:
        flash("It had been resumed already.", "info")
        return _to_its_page(subscription_id)
    try:
        store.update_subscription(subscription_id, SubscriptionChanges(paused=False))
        flash("It is resumed, and goes on from where it stood.")
    except Conflict as refusal:
        flash(f"It stays paused. {refusal.message}", "error")
    return _to_its_page(subscription_id)


@blueprint.post("/try-again")
@requires(ADMIN)
def try_again(subscription_id: UUID) -> ResponseReturnValue:
    subscription = store.get_subscription(subscription_id, lock=True)
    if subscription.paused_because:
        flash("Nothing is tried, because it has been paused since this page was opened.", "info")
    elif not subscription.failing_since:
        flash("It is no longer failing, so there is nothing to try again.", "info")
    else:
        store.update_subscription(subscription_id, SubscriptionChanges(paused=False))
        flash("The next attempt is due now. Its outcome will appear under Deliveries.")
    return _to_its_page(subscription_id)


@blueprint.post("/in-step")
@requires(ADMIN)
def note_in_step(subscription_id: UUID) -> ResponseReturnValue:
    store.note_in_step(subscription_id)
    flash("It is marked as in step.")
    return _to_its_page(subscription_id)


@blueprint.route("/replay", methods=["GET", "POST"])
@requires(ADMIN)
def replay(subscription_id: UUID) -> ResponseReturnValue:
    subscription, form = store.get_subscription(subscription_id), ReplayForm()
    if form.validate_on_submit():
        with problems_shown_on(form):
            _replay(subscription_id, form.since.data or "")
            return _to_its_page(subscription_id)
    return form_page(
        "subscriptions/replay.html",
        form,
        subscription=subscription,
        purged_until=extent().purged_until,
    )


@blueprint.post("/secret")
@requires(ADMIN)
def rotate(subscription_id: UUID) -> ResponseReturnValue:
    if Version.checked(secret_version(store.get_subscription(subscription_id, lock=True))).changes:
        flash(_ROTATED_MEANWHILE, "error")
        return _to_its_page(subscription_id)
    overlap = timedelta(0) if request.form.get("overlap") == "none" else DEFAULT_OVERLAP
    made = store.rotate_secret(subscription_id, overlap)
    # No redirect: the secret would have to travel in a cookie.
    return render_template("subscriptions/secret.html", is_new=False, **made._asdict())


@blueprint.post("/delete")
@requires(ADMIN)
def delete(subscription_id: UUID) -> ResponseReturnValue:
    store.delete_subscription(subscription_id)
    flash("The subscription is deleted.")
    return go_to(url_for("dashboard.subscriptions.index"))


def _replay(subscription_id: UUID, typed: str) -> None:
    try:
        since = TypeAdapter(Instant).validate_python(typed)
        is_paused = store.replay(subscription_id, since).paused_because
    except ValidationError:
        raise Invalid.field("since", "must be a day and a time, such as 2030-01-31 08:00") from None
    except BeforeThePast as refusal:
        problem = f"is too early. Changes are kept only from after {in_zone(refusal.earliest)} UTC."
        raise Invalid.field("since", problem) from None
    when = "once it is resumed" if is_paused else "in order"
    flash(f"Its changes since {in_zone(since)} UTC will be sent {when}.")


def _to_its_page(subscription_id: UUID) -> ResponseReturnValue:
    return go_to(url_for("dashboard.subscriptions.show", subscription_id=subscription_id))
