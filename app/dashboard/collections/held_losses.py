"""What approving a held change would take from its resource, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from app.collections.guard.losses import BLANKED, DEACTIVATED, EMPTIED
from app.core.clock import now
from app.core.paging import Paged, Paging
from app.mirror.read.held import HeldRow
from app.mirror.read.names import IdList, Listed
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.member_types import MEMBER_TYPES
from app.records.record import ID_SET_ATTRIBUTE, listed_ids

_NAMED = Paging(page_size=8)


@dataclass(frozen=True)
class Losses:
    resource: ResourceRow
    # Every loss but that of its members or groups.
    sentences: list[str]
    # The members or groups that it would lose, if it would lose them all.
    emptied: Paged[Listed]
    # The record's fields that approving would change, whether they are losses or not.
    changes: list[dict[str, Any]]


def describe_page(reader: Reader, held: Paged[HeldRow]) -> Paged[Losses]:
    return Paged(describe(reader, held.items), held.total, held.paging)


def describe(reader: Reader, rows: Sequence[HeldRow]) -> list[Losses]:
    emptied = reader.name_lists([_emptied(row) for row in rows])
    changes = reader.named_held_changes(rows, _NAMED, _NAMED)
    return [
        Losses(row.resource, list(_sentences(row)), lost, changed)
        for row, lost, changed in zip(rows, emptied, changes, strict=True)
    ]


def _emptied(row: HeldRow) -> IdList:
    resource = row.resource
    attributes = resource.attributes if EMPTIED in row.kinds else {}
    ids = sorted(listed_ids(attributes, ID_SET_ATTRIBUTE.get(resource.resource_type, "")))
    whose = UUID(resource.connector_id), resource.resource_type
    return IdList(*whose, ids, attributes.get(MEMBER_TYPES), _NAMED, now())


def _sentences(row: HeldRow) -> Iterator[str]:
    if DEACTIVATED in row.kinds:
        yield "Would become inactive."
    if BLANKED not in row.kinds:
        return
    changes = {change["field"]: change for change in row.changes}
    if (name := changes.get("displayName")) is not None:
        yield f"Would be called “{name['new']}”."
    for field in ("profile.emails", "email"):
        if (lost := changes.get(field)) and lost["old"] and not lost["new"]:
            addresses = [lost["old"]] if field == "email" else lost["old"]
            yield f"Would lose {', '.join(addresses)}."
            break
    if (status := changes.get("profile.active")) and status["new"] is None:
        yield f"Would no longer be known to be {'active' if status['old'] else 'inactive'}."
        yield "The status is missing, or is a value that the profile mapping does not list."
