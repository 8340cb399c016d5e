"""The one write path. Runs, webhooks, pushes, uploads and purges all change resources here."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy.exc import IntegrityError

from app.connectors.slices import wake_once
from app.core import json_codec
from app.core.clock import iso
from app.core.database import after_commit, db, rising_ids
from app.mirror.log.differences import (
    STALE_FIELD,
    Difference,
    exact_differences,
    profile_differences,
)
from app.mirror.log.feed_marks import announce_change, leave_mark
from app.mirror.models import MANAGER_ID
from app.mirror.read import cache
from app.mirror.write import held_changes
from app.mirror.write.change_rows import ChangeRows, Edit
from app.mirror.write.managers import Report
from app.mirror.write.membership_news import MembershipNews
from app.mirror.write.membership_rows import MembershipChanges, lists_members
from app.mirror.write.plan import Plan
from app.mirror.write.profile_links import ProfileLinks
from app.mirror.write.resource_rows import ResourceRows, Searchable
from app.mirror.write.rosters import LARGE, ROSTER_JOB
from app.mirror.write.search_upkeep import is_merge_due, start_merge
from app.mirror.write.stored import Stored, load_stored
from app.records.record import GROUP, Record


def apply(plan: Plan) -> dict[str, int]:
    """Writes resources with their keys, memberships, history, changes and past. The caller commits.

    Returns the feed position of each added or updated record, by external id. The number of
    queries does not depend on the number of records. Cache keys are dropped, and event streams
    woken, once the caller commits.
    """
    collection, position = plan.collection, plan.collection.feed_position
    writer = _Writer(plan)
    positions = writer.write()
    touched = [*positions, *plan.stamped, *plan.staled, *plan.deleted, *writer.reprofiled]
    touched += [*plan.still_gone, *plan.unknown_gone]
    if touched:
        after_commit(
            partial(cache.forget, collection.connector_id, collection.resource_type, touched)
        )
    if collection.feed_position > position:
        leave_mark(collection, position + 1)
        after_commit(partial(announce_change, collection.workspace_id))
    if is_merge_due(position, collection.feed_position):
        after_commit(partial(start_merge, db.engine))
    if collection.resource_type == GROUP and any(map(_lists_many, (*plan.added, *plan.updated))):
        after_commit(partial(wake_once, ROSTER_JOB, collection.connector_id))
    return positions


def apply_if_all_new(plan: Plan) -> dict[str, int] | None:
    """For a first load, whose records are put in `plan.added` without being looked up.

    If one has a resource after all, the unique index refuses it: nothing is written, and this
    returns None.
    """
    if not plan.deleted_since(plan.added):
        with suppress(IntegrityError), db.session.connection().begin_nested():
            return apply(plan)
    return None


def _lists_many(group: Record) -> bool:
    listed = group.membership_attributes
    return lists_members(listed) and len(listed["members"]) >= LARGE


class _Writer:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.collection = plan.collection
        self.rows = ResourceRows(plan.collection, plan.origin, plan.is_settlement)
        rewritten = [record.external_id for record in (*plan.updated, *plan.rederived)]
        self.stored = plan.stored([*rewritten, *plan.staled, *plan.deleted])
        self.links = ProfileLinks(
            plan.collection, self.stored, [*plan.added, *plan.updated, *plan.rederived]
        )
        # The external ids of the resources that took a position for their profile alone.
        self.reprofiled: list[str] = []
        self.memberships = MembershipChanges(plan.collection)
        self.history: list[Edit] = []
        self.log = ChangeRows(plan)
        self.news = MembershipNews(plan.collection)
        # Whether a resource came, left, or began or ceased to list its members.
        self.regrouped = False
        # Set on the collection at the end, so that its row is written once.
        self.position = plan.collection.feed_position
        self.more_live = self.more_stale = 0

    def write(self) -> dict[str, int]:
        plan, stored = self.plan, self.stored
        updated_ids = [record.external_id for record in plan.updated]
        written = [*(record.external_id for record in plan.added), *updated_ids]
        positions = self._take_positions(len(written))
        if plan.added:
            self._add(plan.added, positions[: len(plan.added)])
        if plan.updated:
            olds = [stored[external_id] for external_id in updated_ids]
            self._update(plan.updated, olds, positions[len(plan.added) :])
        if plan.rederived:
            self._rederive([(stored[record.external_id], record) for record in plan.rederived])
        if plan.staled:
            self._mark_stale([stored[external_id] for external_id in plan.staled])
        if plan.deleted:
            self._delete([stored[external_id] for external_id in plan.deleted])
        self._relink(self.links.write())
        # Newer knowledge of a resource ends the hold on its change.
        confirmed = [] if plan.is_settlement else [*updated_ids, *plan.stamped, *plan.rejected]
        held_changes.forget(self.collection, [*confirmed, *plan.staled, *plan.deleted])
        self.rows.stamp(plan.stamped)
        self.rows.flag_withheld(plan.withheld)
        self.rows.flag_rejected(plan.rejected)
        self.rows.stamp_still_gone(plan.still_gone)
        self.rows.note_unknown_gone(plan.unknown_gone)
        self.rows.record_history(self.history)
        memberships_changed = self.memberships.write(self.position)
        taken = range(self.collection.feed_position + 1, self.position + 1)
        self.log.write(taken, self.news.changes())
        if self.collection.resource_type == GROUP and (memberships_changed or self.regrouped):
            self.collection.membership_position = self.position
        self.collection.shaped_position += len(taken)
        self.collection.feed_position = self.position
        self.collection.live_count += self.more_live
        self.collection.stale_count += self.more_stale
        return dict(zip(written, positions, strict=True))

    def _take_positions(self, count: int) -> range:
        first = self.position + 1
        self.position += count
        return range(first, first + count)

    def _count(self, live: int = 0, stale: int = 0) -> None:
        self.more_live += live
        self.more_stale += stale
        self.regrouped = True

    def _add(self, records: Sequence[Record], positions: range) -> None:
        ids = rising_ids(len(records))
        for resource_id, record in zip(ids, records, strict=True):
            self.links.note_added(resource_id, record)
            if record.membership_attributes:
                self.memberships.note(record.external_id, {}, record.membership_attributes)
            if not self.plan.is_first_listing:
                named = UUID(resource_id), record.external_id, record.display_name
                self.log.note_created(*named)
                self.news.note(*named, None, record.membership_attributes)
        self.rows.insert(records, ids, positions)
        self._count(live=len(records))

    def _update(
        self, records: Sequence[Record], stored: Sequence[Stored], positions: range
    ) -> None:
        edits = []
        for record, old, seq in zip(records, stored, positions, strict=True):
            changes = self._differences(old, record.as_json(), record.profile.fields)
            if old.stale_since is not None:
                changes.append({"field": STALE_FIELD, "old": iso(old.stale_since), "new": None})
                self._count(live=1, stale=-1)
            action = "updated" if old.stale_since is None else "restored"
            edits.append(self.log.edit(seq, old, action, changes, record.display_name))
            self._note_memberships(old, record)
            named = old.id, old.external_id, record.display_name
            self.news.note(*named, old.attributes, record.membership_attributes)
            self.links.note_rewritten(old, record, is_live=True)
        self._record(edits)
        self.rows.update(records, stored, positions)

    def _rederive(self, pairs: Sequence[tuple[Stored, Record]]) -> None:
        scrubbed = [(old, record) for old, record in pairs if old.sync_hash != record.sync_hash]
        if scrubbed:
            self.rows.scrub([record for _, record in scrubbed], [old for old, _ in scrubbed])
        for old, record in scrubbed:
            self._note_memberships(old, record)
        resources: list[Searchable] = []
        edits = []
        for old, record in pairs:
            self.links.note_rewritten(old, record, is_live=old.stale_since is None)
            profile = record.profile.fields
            # A scrub, and a first profile after an upgrade, are no news: they hold for the past.
            is_news = old.sync_hash == record.sync_hash and old.profile is not None
            if is_news and json_codec.canonical(old.profile) == json_codec.canonical(profile):
                continue
            resources.append(Searchable(*old[:4], profile))
            if is_news:
                changes = profile_differences(old.profile or {}, profile)
                edits.append(self.log.edit(self.position + len(resources), old, "updated", changes))
        self._set_profiles(resources, edits)

    def _relink(self, relinked: Sequence[tuple[Report, str | None]]) -> None:
        """For the users whose manager has changed because of what was written for others."""
        resources = [
            Searchable(*report[:4], report.profile | {MANAGER_ID: manager_id})
            for report, manager_id in relinked
        ]
        is_upgrade = any(self.stored[r.external_id].profile is None for r in self.plan.rederived)
        edits = []
        if resources and not (self.plan.is_first_listing or is_upgrade):
            olds = load_stored(self.collection, [resource.external_id for resource in resources])
            for seq, resource in enumerate(resources, self.position + 1):
                old = olds[resource.external_id]
                changes = profile_differences(old.profile or {}, resource.profile)
                edits.append(self.log.edit(seq, old, "updated", changes))
        self._set_profiles(resources, edits)

    def _set_profiles(self, resources: Sequence[Searchable], edits: Sequence[Edit]) -> None:
        """At the next positions. They leave no history, since their records are as they were."""
        if resources:
            self.log.note_edits(edits)
            self.rows.set_profiles(resources, self._take_positions(len(resources)))
            self.reprofiled += [resource.external_id for resource in resources]

    def _note_memberships(self, old: Stored, record: Record) -> None:
        listed = record.membership_attributes
        self.memberships.note(record.external_id, old.attributes, listed)
        self.regrouped |= lists_members(old.attributes) != lists_members(listed)

    def _mark_stale(self, stored: Sequence[Stored]) -> None:
        positions = self._take_positions(len(stored))
        changes = [{"field": STALE_FIELD, "old": None, "new": iso(self.rows.written_at)}]
        pairs = zip(positions, stored, strict=True)
        self._record([self.log.edit(seq, old, "staled", changes) for seq, old in pairs])
        self.rows.mark_stale(stored, positions)
        self._count(live=-len(stored), stale=len(stored))
        for old in stored:
            self.links.note_stale(old)

    def _delete(self, stored: Sequence[Stored]) -> None:
        positions = self._take_positions(len(stored))
        action = "purged" if self.plan.is_settlement else "deleted"
        edits = []
        for old, seq in zip(stored, positions, strict=True):
            # All that it held differs, so that the past can be had without its row.
            changes = self._differences(old, old.as_json() | {"attributes": {}}, {})
            edits.append(self.log.edit(seq, old, action, changes))
            self.memberships.note(old.external_id, old.attributes, {})
            self.news.note(*old[:3], old.attributes, None)
            self.links.note_deleted(old)
        self._record(edits)
        self.rows.delete(stored, positions)
        stale = sum(old.stale_since is not None for old in stored)
        self._count(live=stale - len(stored), stale=-stale)

    def _differences(
        self, old: Stored, record: dict[str, Any], profile: dict[str, Any]
    ) -> list[Difference]:
        return [
            *exact_differences(self.collection.resource_type, old.as_json(), record),
            *profile_differences(self.log.profile_of(old), profile),
        ]

    def _record(self, edits: Sequence[Edit]) -> None:
        self.log.note_edits(edits)
        self.history += edits
