"""One change in full, from history, the log or a hold: every field, and all who joined or left."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from flask import Blueprint, flash, render_template, url_for
from flask.typing import ResponseReturnValue

from app.accounts.permissions import READ
from app.connectors.store import get_connector
from app.core.paging import Paging, page_of
from app.dashboard.access import go_to, requires
from app.dashboard.change_log.news import change_at
from app.dashboard.forms import argument, requested_paging
from app.dashboard.resources.attributes import PAGE_SIZE
from app.dashboard.resources.differences import Change, readable_changes, whole_changes
from app.dashboard.resources.excerpts import as_text, excerpts
from app.mirror.read.changes.places import END, Place
from app.mirror.read.reader import Reader

blueprint = Blueprint("changes", __name__, url_prefix="/resources/<uuid:resource_id>")
blueprint.add_app_template_filter(readable_changes)
blueprint.add_app_template_filter(as_text)
blueprint.add_app_template_global(excerpts)


@blueprint.get("/history/<int:seq>")
@requires(READ)
def of_history(resource_id: UUID, seq: int) -> str:
    reader = Reader()
    entry = reader.history_entry(resource_id, seq, *_pages_of_names())
    collection = reader.collection(entry.collection_id)
    return render_template(
        "resources/change.html",
        connector=get_connector(collection.connector_id),
        resource_type=collection.resource_type,
        resource_id=resource_id,
        name=entry.display_name,
        entry=entry,
        **_shown(entry.changes),
    )


@blueprint.get("/changes/<int:commit>/<int:ordinal>")
@requires(READ)
def of_log(resource_id: UUID, commit: int, ordinal: int) -> str:
    news = change_at(resource_id, Place(min(commit, END), min(ordinal, END)))
    return render_template(
        "change_log/change.html",
        connector=news.connector,
        resource_type=news.resource_type,
        resource_id=resource_id,
        name=news.data["displayName"],
        entry=news,
        **_shown(news.data["changes"]),
    )


@blueprint.get("/held-change")
@requires(READ)
def held(resource_id: UUID) -> ResponseReturnValue:
    reader = Reader()
    resource = reader.get(resource_id)
    # Like history, what the change would be is no part of a share.
    connector = get_connector(resource.connector_id)
    waiting = reader.held_change(resource)
    if waiting is None:
        flash("No change to this resource is held now.", "info")
        return go_to(url_for("dashboard.resources.show", resource_id=resource_id))
    [changes] = reader.named_held_changes([waiting], *_pages_of_names())
    return render_template(
        "resources/change.html",
        connector=connector,
        resource_type=resource.resource_type,
        resource_id=resource_id,
        name=resource.display_name,
        entry=None,
        **_shown(changes),
    )


def _pages_of_names() -> tuple[Paging, Paging]:
    return requested_paging(PAGE_SIZE, "joined"), requested_paging(PAGE_SIZE, "left")


def _shown(changes: Sequence[Change]) -> dict[str, Any]:
    whole = argument("whole") == "true"
    others = [change for change in changes if "joined" not in change]
    fields = whole_changes(others) if whole else readable_changes(others)
    return {
        "of_ids": next((change for change in changes if "joined" in change), None),
        "fields": page_of(fields, requested_paging(PAGE_SIZE)),
        "whole": whole,
    }
