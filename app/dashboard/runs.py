"""Starting, following and cancelling runs, their history, and the pages that they captured."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from flask import Blueprint, flash, render_template, request
from flask.typing import ResponseReturnValue

from app.accounts.permissions import ADMIN, READ, UPDATE
from app.collections.advice import ADVICE, cause_of
from app.collections.models import Run
from app.collections.status import CollectionStatus, statuses
from app.connectors.store import get_connector
from app.core.errors import Conflict
from app.core.paging import page_of
from app.dashboard.access import go_back, may, requires
from app.dashboard.collections.notices import poll_seconds
from app.dashboard.connectors.readable import shown
from app.dashboard.formatting import plural
from app.dashboard.forms import argument, requested_paging
from app.dashboard.labels import with_labels
from app.dashboard.navigation import ConnectorTab, MenuEntry
from app.mirror.models import Collection
from app.mirror.read.reader import Reader
from app.ops.liveness import missing_roles
from app.runs import controls as runs
from app.runs.captures import captured_pages, captured_records, get_captured_page
from app.runs.connector_sync import ConnectorSync, sync_connector
from app.runs.lifecycle import stats_until_now

blueprint = Blueprint("runs", __name__)
blueprint.add_app_template_filter(with_labels)
blueprint.add_app_template_filter(cause_of)
blueprint.add_app_template_global(ADVICE.__getitem__, "advice_for")
menu = [MenuEntry("Runs", "dashboard.runs.index", 30, "runs", "mirror")]
tabs = [
    ConnectorTab(
        "Runs",
        "dashboard.runs.of_connector",
        30,
        shown_for=lambda connector: connector.kind.pulled,
        when_shared=True,
    )
]


@blueprint.get("/runs")
@requires(READ)
def index() -> str:
    everything = statuses()
    return render_template(
        "runs/index.html",
        names={status.collection.id: status.access.connector_name for status in everything},
        **_history([status.collection for status in everything]),
    )


@blueprint.get("/connectors/<uuid:connector_id>/runs")
@requires(READ)
def of_connector(connector_id: UUID) -> str:
    readable = Reader().connector(connector_id)
    return render_template(
        "runs/of_connector.html", connector=shown(readable), **_history(readable.collections)
    )


@blueprint.post("/connectors/<uuid:connector_id>/sync")
@requires(UPDATE)
def start(connector_id: UUID) -> ResponseReturnValue:
    connector, full = get_connector(connector_id), request.form.get("full") == "true"
    if resource_types := request.form.get("types", "").split():
        runs.trigger_runs(connector, resource_types, full)
    else:
        _say_what_was_queued(sync_connector(connector, full))
    return go_back()


@blueprint.post("/runs/<uuid:run_id>/cancel")
@requires(UPDATE)
def cancel(run_id: UUID) -> ResponseReturnValue:
    try:
        runs.cancel_run(run_id)
    except Conflict as refusal:
        flash(refusal.message, "info")
    return go_back()


@blueprint.get("/runs/<uuid:run_id>")
@requires(READ)
def show(run_id: UUID) -> str:
    run = runs.get_run(run_id)
    readable = Reader().connector(run.connector_id)
    details: dict[str, Any] = {}
    if readable.own and run.is_over:
        details["changes"] = runs.changes_of(run, requested_paging(20))
        if may(ADMIN):
            details["captured"] = captured_pages(run_id, requested_paging(10, "captured"))
    status = _status_after(run)
    # A failed run's page says what comes next, which changes with the runs that follow it.
    followed = status.recent_runs if status and status.failure else [run]
    unfinished = [one for one in followed if not one.is_over]
    return render_template(
        "runs/show.html",
        run=run,
        status=status,
        stats=run.stats if run.is_over else stats_until_now(run),
        connector=shown(readable),
        attempts=runs.attempts_of(run),
        missing_roles=[] if run.is_over else missing_roles(),
        poll_seconds=poll_seconds(unfinished) if unfinished else None,
        **details,
    )


@blueprint.get("/runs/<uuid:run_id>/pages/<int:number>")
@requires(ADMIN)
def captured_page(run_id: UUID, number: int) -> str:
    run, page = runs.get_run(run_id), get_captured_page(run_id, number)
    paging, places = requested_paging(20), page.places
    rejected = {r["index"]: r["message"] for r in run.rejections if r["page"] == number}
    return render_template(
        "runs/captured_page.html",
        run=run,
        connector=get_connector(run.connector_id),
        page=page,
        records=page_of([*zip(places, captured_records(page), strict=True)], paging),
        rejected=rejected,
        # Each with the number of the screen that shows it.
        rejected_at=[
            (place, at // paging.page_size + 1)
            for at, place in enumerate(places)
            if place in rejected
        ],
    )


def _say_what_was_queued(sync: ConnectorSync) -> None:
    """The API's own words name its routes, so a page has others."""
    said = [f"Queued a run of {', '.join(plural(run.resource_type) for run in sync.runs)}."]
    if not sync.runs:
        said = ["No collection of this connector is enabled, so no run was queued."]
    for one in sync.skipped:
        is_off = one.code == "disabled"
        why = "automatic runs are turned off. Use Sync now" if is_off else "not set up to sync"
        said.append(f"Skipped {plural(one.resource_type or '')}: {why}.")
    joined = {note.run_id for note in sync.notes if note.code == "already_queued"}
    if waiting := [plural(run.resource_type) for run in sync.runs if run.id in joined]:
        said.append(f"For {', '.join(waiting)}, it joined the run that was waiting already.")
    flash(" ".join(said), "warning" if sync.skipped or not sync.runs else "ok")


def _status_after(run: Run) -> CollectionStatus | None:
    """Of a failed run's collection."""
    found = statuses(run.connector_id) if run.error and not run.preview else []
    return next((status for status in found if status.collection.id == run.collection_id), None)


def _history(collections: Sequence[Collection]) -> dict[str, Any]:
    wanted = [c for c in collections if argument("type") in ("", c.resource_type)]
    found = runs.list_runs(wanted, requested_paging(), argument("status") or None)
    return {"collections": collections, "runs": found, "poll_seconds": poll_seconds(found.items)}
