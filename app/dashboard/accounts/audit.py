"""Who did what, newest first."""

from datetime import UTC, date, datetime, time, timedelta
from uuid import UUID

from flask import Blueprint, render_template
from htmx_flask import request

from app.accounts import audit
from app.accounts.permissions import ADMIN
from app.dashboard.access import requires
from app.dashboard.accounts.audit_wording.events import KINDS, WORDINGS
from app.dashboard.accounts.audit_wording.sentences import name_of, story_of, title_of
from app.dashboard.accounts.audit_wording.subjects import Subjects, subjects_of
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import MenuEntry
from app.runs.shared_audit import list_shown_entries, shared_initiators

blueprint = Blueprint("audit", __name__)
menu = [MenuEntry("Audit log", "dashboard.audit.index", 80, "audit")]


@blueprint.get("/audit-log")
@requires(ADMIN)
def index() -> str:
    event, initiator = argument("event"), argument("initiator")
    connector_id = request.args.get("connector", type=UUID)
    first_day, last_day = (request.args.get(n, type=date.fromisoformat) for n in ("from", "to"))
    hides_runs = argument("runs") == "false"
    entries = list_shown_entries(
        requested_paging(50),
        connector_id=connector_id,
        event=list(KINDS.get(event, ())) or event,
        initiator=initiator,
        since=first_day and _start_of(first_day),
        until=_start_of(last_day + timedelta(1)) if last_day and last_day < date.max else None,
        about_runs=not hides_runs,
    )
    subjects = subjects_of(entries.items)
    return render_template(
        "accounts/audit_log.html",
        entries=entries,
        stories=[story_of(entry, subjects) for entry in entries.items],
        kinds=KINDS,
        unknown_event=event not in ("", *KINDS, *WORDINGS) and title_of(event),
        people=_people(initiator),
        connectors=_connectors(subjects, connector_id),
        chosen={
            "event": event,
            "initiator": initiator,
            "connector": connector_id,
            "from": first_day,
            "to": last_day,
            "hides_runs": hides_runs,
        },
    )


def _start_of(day: date) -> datetime:
    return datetime.combine(day, time(), UTC)


def _people(chosen: str) -> list[tuple[str, str]]:
    # Finding them reads the whole log, and a change of filter does not replace the form.
    known = [] if request.htmx else [*audit.initiators(), *shared_initiators()]
    names = dict.fromkeys(filter(None, [audit.SYSTEM, *known, chosen]))
    return [("", "Anyone"), *((name, name_of(name)) for name in names)]


def _connectors(subjects: Subjects, chosen: UUID | None) -> list[tuple[UUID | str, str]]:
    names = {connector_id: one.label for connector_id, one in subjects.connectors.items()}
    if chosen:
        names.setdefault(chosen, "An unknown connector")
    return [("", "Any connector"), *names.items()]
