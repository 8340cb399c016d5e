"""The steps that apply attribute rules to history and tombstones."""

from collections.abc import Sequence
from typing import Any, TypeVar

from sqlalchemy import SQLColumnExpression, func, select

from app.core.database import db
from app.feed.aggregates import granted_sights
from app.feed.reset import reset_feed
from app.mirror.log.differences import kept_changes
from app.mirror.log.erasure import Remains
from app.mirror.models import HistoryEntry, Tombstone
from app.mirror.write.stored import first_batch, walking_an_index
from app.ops.reshaping.work import Work
from app.records.statuses import STATUS

_RowT = TypeVar("_RowT", HistoryEntry, Tombstone)

_BATCH = 500


def scrub_history(work: Work, after: str) -> str | None:
    entries = _next_rows(work, HistoryEntry, HistoryEntry.changes, after)
    for entry in entries:
        changes = kept_changes(entry.changes, work.intake.shaper.rules)
        if entry.changes and not changes and entry.action == "updated":
            db.session.delete(entry)
        else:
            entry.changes = changes
    return str(entries[-1].seq) if entries else None


def scrub_tombstones(work: Work, after: str) -> str | None:
    rules = work.intake.shaper.rules
    tombstones = _next_rows(work, Tombstone, Tombstone.attributes, after)
    for tombstone in tombstones:
        if tombstone.attributes:
            tombstone.attributes = rules.apply(tombstone.attributes)
        if tombstone.sealed_remains:
            remains = Remains.opened(tombstone.sealed_remains)
            remains.owners = {
                name: owners if rules.keeps(name) else [] for name, owners in remains.owners.items()
            }
            if not rules.keeps(STATUS):
                remains.statuses = {status: [] for status in remains.statuses}
            tombstone.sealed_remains = remains.sealed()
    return str(tombstones[-1].seq) if tombstones else None


def reset_feed_of_starved_tokens(work: Work, _cursor: str) -> None:
    """A record that has lost its owner's attribute leaves that owner's feed without a delete. And
    without statuses, history no longer tells which records a token was kept from."""
    rules = work.intake.shaper.rules
    sights = granted_sights(work.connector, work.collection)
    if any(sight.loses_owner_to(rules) or sight.loses_status_to(rules) for sight in sights):
        reset_feed(work.connector, work.collection.resource_type)


def _next_rows(
    work: Work, model: type[_RowT], content: SQLColumnExpression[Any], after: str
) -> Sequence[_RowT]:
    following = (model.collection_id == work.collection.id) & (model.seq > int(after or 0))
    sizes = select(model.seq, func.coalesce(func.pg_column_size(content), 0)).where(following)
    with walking_an_index():
        positions = first_batch(db.session.execute(sizes.order_by(model.seq).limit(_BATCH)).all())
    if not positions:
        return []
    query = select(model).where(following, model.seq <= positions[-1]).order_by(model.seq)
    return db.session.scalars(query).all()
