"""What each alert says, to people and to programs."""

from datetime import UTC
from typing import Any

from app.accounts.models import Workspace
from app.core.clock import iso
from app.core.database import current_workspace_id, db
from app.ops.alerts.conditions import Condition
from app.ops.alerts.events import TEST, Alert
from app.sync.models import Run


def failed(condition: Condition, run: Run) -> Alert:
    facts = {"runId": str(run.id), "attempt": run.attempt, "errorCode": run.error_code}
    sentence = f"The sync has failed. {run.error}"
    return _about(condition, "sync.failed", sentence, error=run.error, **facts)


def recovered(condition: Condition) -> Alert:
    return _about(condition, "sync.recovered", "Recovered: it has synced successfully again.")


def overdue(condition: Condition) -> Alert:
    level, success_at = condition.level, condition.last_success_at
    since = "There has never been a success."
    if success_at:
        since = f"The last success was at {success_at.astimezone(UTC):%H:%M UTC on %Y-%m-%d}."
    if condition.connector.paused:
        since += " The connector is paused."
    if condition.connector.type == "push":
        sentence = f"The source has gone silent, and freshness is now {level}. {since}"
        return _about(condition, "push.silent", sentence)
    return _about(condition, f"freshness.{level}", f"Freshness is now {level}. {since}")


def held(condition: Condition) -> Alert:
    count = condition.held_removals
    sentence = (
        f"The removal guard is holding {count:,} removal{'' if count == 1 else 's'}. "
        "Approve or dismiss the hold in the dashboard."
    )
    return _about(condition, "removals.held", sentence)


def trial() -> Alert:
    return Alert(TEST, "This is a test. Alerts will arrive here.", {"workspace": _workspace()})


def _about(condition: Condition, event: str, sentence: str, **facts: Any) -> Alert:
    connector, success_at = condition.connector, condition.last_success_at
    subject = ", ".join(filter(None, [connector.name, condition.resource_type]))
    data = {
        "workspace": _workspace(),
        "connector": {"id": str(connector.id), "slug": connector.slug, "name": connector.name},
        "resourceType": condition.resource_type or None,
        "level": condition.level,
        "lastSuccessAt": success_at and iso(success_at),
        "heldRemovals": condition.held_removals,
    }
    return Alert(event, f"{subject}: {sentence}", data | facts)


def _workspace() -> dict[str, str]:
    workspace = db.session.get_one(Workspace, current_workspace_id())
    return {"id": str(workspace.id), "slug": workspace.slug, "name": workspace.name}
