"""The first screen: whether anything needs a person."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.collections.status import CollectionStatus, statuses
from app.connectors.store import all_connectors
from app.dashboard.access import requires
from app.dashboard.collections.notices import concerns_of, poll_seconds, trouble_first
from app.dashboard.navigation import MenuEntry
from app.mirror.read.reader import Reader
from app.ops.liveness import missing_roles
from app.outbound.subscriptions import health
from app.runs.controls import unfinished_previews

blueprint = Blueprint("overview", __name__)
menu = [MenuEntry("Overview", "dashboard.overview.index", 10, "overview", "mirror")]


@blueprint.get("/")
@requires(READ)
def index() -> str:
    everything = statuses()
    in_use = {status.collection.connector_id for status in everything}
    unused = [connector for connector in all_connectors() if connector.id not in in_use]
    own = {status.collection.id: status for status in everything if status.connector}
    return render_template(
        "overview.html",
        unused=unused,
        own=own,
        changes=Reader().latest_changes(list(own)),
        troubled_subscriptions=[one for one in health.standings() if one.problems],
        **standing(everything),
    )


def standing(found: Sequence[CollectionStatus], connector_id: UUID | None = None) -> dict[str, Any]:
    """What the notices and the rows of collections are drawn from."""
    missing, ordered = missing_roles(), trouble_first(found)
    previews = [one for one in unfinished_previews() if connector_id in (None, one[0].connector_id)]
    return {
        "statuses": ordered,
        "troubled": sum(status.needs_attention for status in found),
        "concerns": concerns_of(ordered, missing),
        "missing_roles": missing,
        "previews": previews,
        "poll_seconds": poll_seconds(
            [
                *(run for run, _ in previews),
                *(run for status in found for run in status.recent_runs),
            ],
            (status.next_sync_at for status in found),
            is_busy=not missing and any(s.collection.reshaping or s.hold_decision for s in found),
        ),
    }
