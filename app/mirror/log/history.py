"""What changed in a resource, when, and by which run, webhook or push."""

from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.orm import load_only

from app.core import json_codec
from app.core.database import current_workspace_id, db
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, count_rows, paginate
from app.mirror.models import HistoryEntry, Resource
from app.records.record import ID_SET_ATTRIBUTE

_CREATION_COLUMNS = load_only(
    Resource.collection_id,
    Resource.serial,
    Resource.external_id,
    Resource.display_name,
    Resource.created_at,
    Resource.created_by,
    Resource.created_by_source,
)


def differences(
    resource_type: str, old: dict[str, Any], new: dict[str, Any]
) -> list[dict[str, Any]]:
    """Between two records as JSON. An attribute that is absent shows as null."""
    changes = [
        {"field": name, "old": old[name], "new": new[name]}
        for name in ("displayName", "email")
        if old[name] != new[name]
    ]
    return [*changes, *_attribute_differences(resource_type, old["attributes"], new["attributes"])]


def _attribute_differences(
    resource_type: str, old: dict[str, Any], new: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    for name in sorted(old.keys() | new.keys()):
        before, after = old.get(name), new.get(name)
        # As JSON, because Python holds 1, 1.0 and true to be equal.
        same = json_codec.canonical(before) == json_codec.canonical(after)
        if same and (name in old) == (name in new):
            continue
        change: dict[str, Any] = {"field": f"attributes.{name}"}
        if name == ID_SET_ATTRIBUTE.get(resource_type) and _is_ids(before) and _is_ids(after):
            was, now = set(before or ()), set(after or ())
            yield change | {"added": sorted(now - was), "removed": sorted(was - now)}
        else:
            yield change | {"old": before, "new": after}


def _is_ids(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def resource_history(resource_id: UUID, paging: Paging) -> Paged[HistoryEntry]:
    """Newest first, ending with its creation. A share does not include history."""
    query = select(HistoryEntry).where(HistoryEntry.resource_id == resource_id)
    changes = paginate(query.order_by(HistoryEntry.seq.desc()), paging)
    own = select(Resource).filter_by(id=resource_id, workspace_id=current_workspace_id())
    resource = db.session.scalar(own.options(_CREATION_COLUMNS))
    if resource is None:
        if not changes.total:
            raise NotFound("There is no such resource.")
        return changes
    on_this_page = paging.offset <= changes.total < paging.offset + paging.page_size
    creation = [_creation(resource)] if on_this_page else []
    return Paged([*changes.items, *creation], changes.total + 1, paging)


def changes_by(
    collection_id: UUID, source_ids: Sequence[str], above_position: int, paging: Paging
) -> Paged[HistoryEntry]:
    """What these runs or jobs did: changes in their order, then the additions that still exist."""
    changed = select(HistoryEntry).where(
        HistoryEntry.collection_id == collection_id,
        HistoryEntry.seq > above_position,
        HistoryEntry.source_id.in_(source_ids),
    )
    changes = paginate(changed.order_by(HistoryEntry.seq), paging)
    added = select(Resource).where(
        Resource.collection_id == collection_id,
        Resource.seq > above_position,
        Resource.created_by.in_(source_ids),
    )
    rest = added.order_by(Resource.seq).options(_CREATION_COLUMNS)
    rest = rest.offset(max(0, paging.offset - changes.total))
    additions = db.session.scalars(rest.limit(paging.page_size - len(changes.items)))
    total = changes.total + count_rows(added)
    return Paged([*changes.items, *map(_creation, additions)], total, paging)


def _creation(resource: Resource) -> HistoryEntry:
    return HistoryEntry(
        collection_id=resource.collection_id,
        seq=resource.serial,
        resource_id=resource.id,
        external_id=resource.external_id,
        display_name=resource.display_name,
        action="created",
        source=resource.created_by_source,
        source_id=resource.created_by,
        changes=[],
        occurred_at=resource.created_at,
    )
