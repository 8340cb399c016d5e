"""What the guard is holding: who would lose what, and a person's decision."""

from contextlib import suppress
from datetime import UTC, datetime
from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue
from sqlalchemy import func, select

from app.accounts.permissions import READ, UPDATE
from app.collections.guard.holds import decide
from app.connectors.store import get_connector
from app.core.clock import now
from app.core.database import db
from app.core.errors import NotFound
from app.dashboard.access import go_to, requires
from app.dashboard.collections.held_losses import describe_page
from app.dashboard.collections.hold_endings import Ending, first_ending_since, last_ending
from app.dashboard.formatting import counted, held_in_words, relative_time
from app.dashboard.forms import requested_paging
from app.mirror.collections import find_collection, lock_collection
from app.mirror.models import APPROVE, DISMISS, HELD, Collection, HeldChange, Resource
from app.mirror.read.held import held_kind_counts
from app.mirror.read.reader import Reader
from app.mirror.write.departures import is_flagged
from app.mirror.write.guard_steps import decisions_under_way, has_steps
from app.mirror.write.held_changes import IS_HELD

blueprint = Blueprint(
    "holds", __name__, url_prefix="/connectors/<uuid:connector_id>/collections/<resource_type>"
)


@blueprint.get("/hold")
@requires(READ)
def show(connector_id: UUID, resource_type: str) -> str:
    collection, reader = _collection(connector_id, resource_type), Reader()
    # Taken first: if the hold changes while the lists are read, the decision is refused.
    opened_at, fingerprint = now(), _fingerprint(collection)
    changes = reader.held_changes(collection, requested_paging(25, "changes"))
    return render_template(
        "collections/hold.html",
        connector=get_connector(connector_id),
        collection=collection,
        fingerprint=fingerprint,
        opened_at=opened_at,
        ending=None if fingerprint else last_ending(collection),
        decision=decisions_under_way([collection.id]).get(collection.id),
        kinds=held_kind_counts(collection),
        changes=describe_page(reader, changes),
        removals=reader.held(collection, requested_paging(25)),
    )


@blueprint.post("/hold/approve")
@requires(UPDATE)
def approve(connector_id: UUID, resource_type: str) -> ResponseReturnValue:
    collection = lock_collection(_collection(connector_id, resource_type).id)
    if not _is_reviewed(collection) or not (decided := decide(collection.id, APPROVE)):
        return _refuse(collection, "approved")
    done = ((decided.removals, "marked stale"), (decided.changes, "changed"))
    outcome = " and ".join(f"{counted(n, resource_type)} {words}" for n, words in done if n)
    if not has_steps(collection.id):
        flash(f"The hold has been approved: {outcome}.")
    else:
        flash(f"The hold of {held_in_words(*decided)} has been approved.")
    return go_to(url_for("dashboard.connectors.show", connector_id=connector_id))


@blueprint.post("/hold/dismiss")
@requires(UPDATE)
def dismiss(connector_id: UUID, resource_type: str) -> ResponseReturnValue:
    collection = lock_collection(_collection(connector_id, resource_type).id)
    if not _is_reviewed(collection) or not (decided := decide(collection.id, DISMISS)):
        return _refuse(collection, "dismissed")
    dropped = held_in_words(decided.removals, decided.changes)
    flash(f"The hold has been dismissed, and {dropped} dropped.")
    return go_to(url_for("dashboard.connectors.show", connector_id=connector_id))


def _is_reviewed(collection: Collection) -> bool:
    fingerprint = _fingerprint(collection)
    is_same = fingerprint and request.form.get("reviewed") == fingerprint
    return bool(is_same and not _ending_since_opened(collection))


def _refuse(collection: Collection, decided: str) -> ResponseReturnValue:
    fingerprint = _fingerprint(collection)
    ending = _ending_since_opened(collection)
    if fingerprint and not ending:
        flash(f"The hold changed while you were reading it, so nothing was {decided}.", "warning")
    else:
        ending = ending or last_ending(collection)
        how = ""
        if ending:
            closing = "." if has_steps(collection.id) else ending.closing
            how = f" {ending.opening} {relative_time(ending.at)}{closing}"
        another = " Another hold has begun since." if fingerprint else ""
        is_as_wished = ending and ending.outcome == decided and not fingerprint
        flash(
            f"The hold has already ended, so you {decided} nothing.{how}{another}",
            "info" if is_as_wished else "warning",
        )
    return go_to(
        url_for(
            ".show", connector_id=collection.connector_id, resource_type=collection.resource_type
        )
    )


def _ending_since_opened(collection: Collection) -> Ending | None:
    """What ended the hold that the form was about. Others may have come and gone since."""
    with suppress(ValueError):
        opened_at = datetime.fromisoformat(request.form.get("opened_at", ""))
        if opened_at.tzinfo is UTC:
            return first_ending_since(collection, opened_at)
    return None


def _collection(connector_id: UUID, resource_type: str) -> Collection:
    collection = find_collection(get_connector(connector_id).id, resource_type)
    if collection is None:
        raise NotFound("There is no such collection.")
    return collection


def _fingerprint(collection: Collection) -> str:
    """Tells one hold from the next, so that nobody decides what they were not shown.

    It is empty if nothing is held, or all that is held has been decided.
    """
    if decisions_under_way([collection.id]):
        return ""
    removals = select(func.sum(func.uuid_hash_extended(Resource.id, 0)))
    content = func.concat(HeldChange.held_kinds, HeldChange.record, HeldChange.profile)
    changes = select(func.sum(func.hashtextextended(content, 0)))
    sums = select(
        removals.where(is_flagged(collection.id, HELD)).scalar_subquery(),
        changes.where(HeldChange.collection_id == collection.id, IS_HELD).scalar_subquery(),
    )
    found = db.session.execute(sums).one()
    return "" if found == (None, None) else "/".join(map(str, found))
