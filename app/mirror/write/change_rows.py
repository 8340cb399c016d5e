"""The part of a write that yields its changes, and keeps the versions that it replaces."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from app.core import json_codec
from app.core.database import sql
from app.mirror.log import change_types as types
from app.mirror.log.batches import NewChange, append
from app.mirror.log.differences import ACTIVE_FIELD, Difference
from app.mirror.read.pending import pending_shaper
from app.mirror.write.plan import Plan
from app.mirror.write.stored import Stored
from app.records.record import USER

_TYPE_OF_ACTION = {
    "updated": types.UPDATED,
    "staled": types.STALE,
    "restored": types.RESTORED,
    "deleted": types.DELETED,
    "purged": types.DELETED,
}

_KEEP_VERSIONS = """
INSERT INTO former_version (
    resource_id, until_seq, is_inactive, changes, workspace_id, connector_id, collection_id, serial,
    created_at, updated_at, stale_since, resource_type, external_id, display_name, email,
    lists_members
)
SELECT edit.id, edit.seq, edit.was_inactive, convert_from(edit.changes, 'UTF8')::json, r.*
FROM unnest(%(ids)b::uuid[], %(positions)b::int8[], %(inactive)b::bool[], %(changes)b::bytea[])
     AS edit(id, seq, was_inactive, changes), LATERAL (
    SELECT workspace_id, connector_id, collection_id, serial, created_at, updated_at, stale_since,
           resource_type, external_id, display_name, email, lists_members
    FROM connector_resource WHERE id = edit.id LIMIT 1
) r
"""


class Edit(NamedTuple):
    """What a write does to a resource that exists."""

    seq: int
    resource_id: UUID
    external_id: str
    display_name: str
    # As in `HistoryEntry`.
    action: str
    changes: list[Difference]
    was_live: bool
    was_inactive: bool

    @property
    def had_access(self) -> bool:
        return self.was_live and not self.was_inactive

    @property
    def has_access(self) -> bool:
        is_live = self.action == "restored" or (self.action == "updated" and self.was_live)
        turns = (one["new"] is False for one in self.changes if one["field"] == ACTIVE_FIELD)
        return is_live and not next(turns, self.was_inactive)


class ChangeRows:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._collection = plan.collection
        self._changes: list[NewChange] = []
        self._has_kept_versions = False

    def profile_of(self, old: Stored) -> dict[str, Any]:
        """After an upgrade it may be yet to be derived. Readers have shown it all the same."""
        if old.profile is not None:
            return old.profile
        recipe = self._collection.reshaping
        recipe_json = json_codec.dumps(recipe).decode() if recipe else None
        shaper = pending_shaper(self._collection.resource_type, recipe_json)
        return shaper.shape_one(old.as_json()).profile.fields

    def edit(
        self, seq: int, old: Stored, action: str, changes: list[Difference], name: str | None = None
    ) -> Edit:
        is_user = self._collection.resource_type == USER
        was_inactive = is_user and self.profile_of(old).get("active") is False
        named = old.id, old.external_id, name or old.display_name
        return Edit(seq, *named, action, changes, old.stale_since is None, was_inactive)

    def note_created(self, resource_id: UUID, external_id: str, name: str) -> None:
        named = resource_id, external_id, name
        self._changes.append(NewChange(types.CREATED, self._collection.id, *named))

    def note_edits(self, edits: Sequence[Edit]) -> None:
        """Call it before their rows are written, since it copies from those."""
        if not edits or self._plan.is_unlogged:
            return
        columns = {
            "ids": [edit.resource_id for edit in edits],
            "positions": [edit.seq for edit in edits],
            "inactive": [edit.was_inactive for edit in edits],
            "changes": [json_codec.dumps(edit.changes) for edit in edits],
        }
        sql(_KEEP_VERSIONS, columns)
        self._has_kept_versions = True
        for edit in edits:
            named = edit.resource_id, edit.external_id, edit.display_name
            change = NewChange(_TYPE_OF_ACTION[edit.action], self._collection.id, *named, edit.seq)
            self._changes.append(change)
            if self._collection.resource_type == USER and edit.had_access != edit.has_access:
                turn = types.ACTIVATED if edit.has_access else types.DEACTIVATED
                self._changes.append(change._replace(type=turn))

    def write(self, positions: range, of_memberships: Sequence[NewChange]) -> None:
        plan = self._plan
        if plan.added or self._has_kept_versions:
            changes = [*self._changes, *of_memberships]
            is_loading = plan.is_first_listing and bool(plan.added)
            append(self._collection, plan.origin.for_the_log, changes, positions, is_loading)
