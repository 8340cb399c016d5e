"""The workspace's connectors, each one's collections, and what is done to a connector whole."""

from collections import defaultdict
from collections.abc import Iterator
from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import StringField

from app.accounts.permissions import ADMIN, READ, UPDATE
from app.collections.cron import describe
from app.collections.lookup import clear_cache
from app.collections.models import Run
from app.collections.status import statuses
from app.connectors.store import ConnectorChanges, all_connectors, get_connector
from app.core.errors import Invalid
from app.dashboard.access import go_back, go_to, requires
from app.dashboard.connectors.readable import shared_connectors, shown
from app.dashboard.formatting import plural
from app.dashboard.forms import form_page, problems_shown_on
from app.dashboard.navigation import ConnectorTab, MenuEntry
from app.dashboard.overview import standing
from app.mirror.read.reader import Reader
from app.runs.deleting import delete_connector
from app.runs.reconfiguring import reconfigure_connector

blueprint = Blueprint("connectors", __name__)
blueprint.add_app_template_filter(describe, "schedule_in_words")
menu = [
    MenuEntry(
        "Connectors",
        "dashboard.connectors.index",
        20,
        "connector",
        "mirror",
        covers=("/connectors/", "/resources/"),
    )
]
tabs = [ConnectorTab("Collections", "dashboard.connectors.show", 10, when_shared=True)]


class DeletionForm(FlaskForm):  # type: ignore[misc]
    slug = StringField("To confirm, type the connector's slug")


@blueprint.get("/connectors")
@requires(READ)
def index() -> str:
    by_connector = defaultdict(list)
    for status in statuses():
        by_connector[status.collection.connector_id].append(status)
    connectors = [*all_connectors(), *shared_connectors()]
    return render_template("connectors/index.html", connectors=connectors, statuses=by_connector)


@blueprint.get("/connectors/<uuid:connector_id>")
@requires(READ)
def show(connector_id: UUID) -> str:
    connector = shown(Reader().connector(connector_id))
    return render_template(
        "connectors/show.html",
        connector=connector,
        **standing(statuses(connector_id), connector_id),
    )


@blueprint.post("/connectors/<uuid:connector_id>/pause")
@requires(ADMIN)
def set_paused(connector_id: UUID) -> ResponseReturnValue:
    connector, paused = get_connector(connector_id), request.form.get("paused") == "true"
    cancelled = reconfigure_connector(connector, ConnectorChanges(paused=paused))
    said = [f"{connector.name} has been {'paused' if paused else 'resumed'}."]
    flash(" ".join([*said, *_what_pausing_did(connector_id, cancelled)] if paused else said))
    return go_back()


@blueprint.post("/connectors/<uuid:connector_id>/clear-cache")
@requires(UPDATE)
def forget_lookups(connector_id: UUID) -> ResponseReturnValue:
    clear_cache(get_connector(connector_id))
    flash("The lookup cache has been cleared.")
    return go_to(url_for(".show", connector_id=connector_id))


@blueprint.route("/connectors/<uuid:connector_id>/delete", methods=["GET", "POST"])
@requires(ADMIN)
def delete(connector_id: UUID) -> ResponseReturnValue:
    connector, form = get_connector(connector_id), DeletionForm()
    if form.validate_on_submit():
        with problems_shown_on(form):
            if (form.slug.data or "").strip() != connector.slug:
                raise Invalid.field("slug", f"type {connector.slug} to delete this connector")
            name = connector.name
            delete_connector(connector)
            flash(f"{name} has been deleted.")
            return go_to(url_for(".index"))
    collections = Reader().connector(connector_id).collections
    return form_page("connectors/delete.html", form, connector=connector, collections=collections)


def _what_pausing_did(connector_id: UUID, cancelled: list[Run]) -> Iterator[str]:
    for run in cancelled:
        what = "retry" if run.trigger == "retry" else "run"
        yield f"The waiting {what} of {plural(run.resource_type)} was cancelled."
    for status in statuses(connector_id):
        resources = plural(status.collection.resource_type)
        if status.running:
            yield f"The run of {resources} that is under way goes on, unless you cancel it."
        if status.queued:
            yield f"A run of {resources} that someone asked for will still start."
