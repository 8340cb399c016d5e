"""What ended a hold, who did it and when, as the audit log has it."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Select, select

from app.accounts.audit import TOKEN_PREFIX
from app.accounts.models import AuditEntry
from app.core.database import db
from app.dashboard.formatting import held_in_words
from app.mirror.models import Collection

_BEGINNINGS = ("removals_held", "changes_held")
_OUTCOMES = {"hold_approved": "approved", "hold_dismissed": "dismissed", "hold_dropped": "dropped"}


class Ending(NamedTuple):
    # `approved`, `dismissed` or `dropped`; None if nobody ended it.
    outcome: str | None
    # A sentence is these two around the time.
    opening: str
    at: datetime
    closing: str


def last_ending(collection: Collection) -> Ending | None:
    """For a collection in which nothing is held. None if nothing ever was.

    A hold that newer records end leaves no entry, so the newest decision may be an older hold's.
    """
    latest = _entries(collection, *_BEGINNINGS).order_by(AuditEntry.created_at.desc())
    began = db.session.scalar(latest.limit(1))
    if began is None:
        return None
    return first_ending_since(collection, began.created_at) or Ending(
        None,
        "Nobody approved or dismissed it. The guard last held something",
        began.created_at,
        ", and a later run or newer records ended that.",
    )


def first_ending_since(collection: Collection, instant: datetime) -> Ending | None:
    since = _entries(collection, *_OUTCOMES).where(AuditEntry.created_at >= instant)
    entry = db.session.scalar(since.order_by(AuditEntry.created_at).limit(1))
    if entry is None:
        return None
    outcome, by = _OUTCOMES[entry.event], _by(entry.initiator)
    held = held_in_words(entry.meta.get("count", 0), entry.meta.get("changes", 0))
    if outcome == "dropped":
        opening = f"It was dropped when the rules or settings were changed{by}"
        return Ending(outcome, opening, entry.created_at, ". Nothing that it held was applied.")
    effect = "applied" if outcome == "approved" else "dropped"
    return Ending(outcome, f"It was {outcome}{by}", entry.created_at, f", which {effect} {held}.")


def _entries(collection: Collection, *events: str) -> Select[AuditEntry]:
    return select(AuditEntry).where(
        AuditEntry.connector_id == collection.connector_id,
        # The log outlives a collection that is deleted and made again.
        AuditEntry.created_at >= collection.created_at,
        AuditEntry.event.in_(events),
        AuditEntry.meta["resourceType"].as_string() == collection.resource_type,
    )


def _by(initiator: str | None) -> str:
    if initiator and initiator.startswith(TOKEN_PREFIX):
        return f" by the token “{initiator.removeprefix(TOKEN_PREFIX)}”"
    return f" by {initiator}" if initiator else ""
