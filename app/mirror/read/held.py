"""Reading the changes that wait for a person."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import SQLColumnExpression, func, select, true

from app.core.clock import now
from app.core.database import db
from app.core.paging import Paged, Paging, count_rows
from app.mirror.log.differences import differences
from app.mirror.models import Collection, HeldChange, Resource
from app.mirror.read.joined_and_left import Change, Changed, with_names
from app.mirror.read.pending import pending_shaper
from app.mirror.read.rows import ResourceRow, rows_in_order
from app.mirror.write.held_changes import IS_HELD


class HeldRow(NamedTuple):
    resource: ResourceRow
    # The kinds of loss that wait, in no order.
    kinds: list[str]
    # What approving would change, as history shows it, and `profile.active` and `profile.emails`.
    changes: list[dict[str, Any]]


def page_of_held_changes(
    collection: Collection, paging: Paging, order: SQLColumnExpression[str]
) -> Paged[HeldRow]:
    held = select(HeldChange).where(HeldChange.collection_id == collection.id, IS_HELD)
    resource = (
        select(Resource.id, order.label("name"))
        .filter_by(connector_id=collection.connector_id, resource_type=collection.resource_type)
        .where(Resource.external_id == HeldChange.external_id)
        .limit(1)
        .lateral()
    )
    by_name = held.add_columns(resource.c.id).join(resource, true()).order_by(*resource.c[1, 0])
    found = db.session.execute(by_name.offset(paging.offset).limit(paging.page_size)).all()
    changes = {change.external_id: change for change, _ in found}
    rows = rows_in_order([resource_id for _, resource_id in found])
    return Paged(
        [_held_row(row, changes[row.external_id]) for row in rows], count_rows(held), paging
    )


def held_change_of(row: ResourceRow) -> HeldRow | None:
    own = select(Resource.collection_id).where(Resource.id == row.id).scalar_subquery()
    held = select(HeldChange).filter_by(external_id=row.external_id)
    change = db.session.scalar(held.where(HeldChange.collection_id == own, IS_HELD))
    return _held_row(row, change) if change else None


def named_changes(rows: Sequence[HeldRow], joined: Paging, left: Paging) -> list[list[Change]]:
    """For each row, the fields of its record that approving would change; see `with_names`."""
    waiting = [
        Changed(
            UUID(row.resource.id),
            row.resource.seq or 0,
            now(),
            [change for change in row.changes if not change["field"].startswith("profile.")],
        )
        for row in rows
    ]
    return with_names(waiting, joined, left)


def held_kind_counts(collection: Collection) -> dict[str, int]:
    """How many resources each kind of loss holds."""
    kinds = select(func.unnest(HeldChange.held_kinds).label("kind"))
    kind = kinds.where(HeldChange.collection_id == collection.id).subquery().c.kind
    return dict(db.session.execute(select(kind, func.count()).group_by(kind)).all())


def _held_row(row: ResourceRow, held: HeldChange) -> HeldRow:
    rules = pending_shaper(row.resource_type, row.reshaping).rules
    old = {"displayName": row.display_name, "email": row.email, "attributes": row.attributes}
    new = held.record | {"attributes": rules.apply(held.record["attributes"])}
    # Until the held record has been scrubbed, its addresses may come from an excluded attribute.
    shown = ("active",) if rules else ("active", "emails")
    in_profile = [
        {"field": f"profile.{name}", "old": row.profile.get(name), "new": held.profile.get(name)}
        for name in shown
        if row.profile.get(name) != held.profile.get(name)
    ]
    return HeldRow(row, held.held_kinds, [*in_profile, *differences(row.resource_type, old, new)])
