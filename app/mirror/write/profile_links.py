"""The part of a write that links users: their keys, and the managers that those keys find."""

from collections.abc import Mapping, Sequence
from uuid import UUID

from app.mirror.models import HIDDEN, MANAGER, MANAGER_ID, STATUS, Collection
from app.mirror.write import managers
from app.mirror.write.key_rows import KeyChanges, id_keys, keys_of, load_keys
from app.mirror.write.managers import Link, Report
from app.mirror.write.stored import Stored
from app.records.profiles.standard import MANAGER_KEYS
from app.records.profiles.values import folded
from app.records.record import Key, Record


class ProfileLinks:
    """Sets `managerId` in the records' profiles. Call `note_*` for each resource, then `write`."""

    def __init__(
        self, collection: Collection, stored: Mapping[str, Stored], records: Sequence[Record]
    ) -> None:
        self._collection = collection
        self._stored = stored
        names_some = any(record.profile.manager_named for record in records)
        self._names_are_used = names_some or managers.has_named_managers(collection)
        self._old_keys = load_keys([resource.id for resource in stored.values()])
        self._changes = KeyChanges(collection)
        # Keys that stay, but whose holder now ranks differently among the others.
        self._reranked: list[Key] = []
        self._added_ids: list[str] = []
        self._deleted_ids: list[str] = []
        self._find_managers(records)

    def _find_managers(self, records: Sequence[Record]) -> None:
        links = [
            (record, self._link(record.external_id, named))
            for record in records
            if (named := record.profile.manager_named)
        ]
        found = managers.resolve(self._collection, [link for _, link in links])
        for record, link in links:
            record.profile.fields[MANAGER_ID] = found[link]

    def note_added(self, resource_id: str, record: Record) -> None:
        self._changes.add(resource_id, keys_of(self._collection.resource_type, record, True))
        self._added_ids.append(record.external_id)

    def note_rewritten(self, old: Stored, record: Record, is_live: bool) -> None:
        before = self._old_keys[old.id]
        after = set(keys_of(self._collection.resource_type, record, is_live))
        self._changes.add(old.id, after - before)
        self._changes.remove(old.id, before - after)
        was_live, was_active = old.stale_since is None, (old.profile or {}).get("active")
        if (was_live, was_active) != (is_live, record.profile.fields.get("active")):
            self._reranked += after

    def note_stale(self, old: Stored) -> None:
        keys = self._old_keys[old.id]
        self._changes.remove(old.id, [key for key in keys if key.field in (STATUS, HIDDEN)])
        self._reranked += keys

    def note_deleted(self, old: Stored) -> None:
        self._changes.remove(old.id, self._old_keys[old.id])
        self._deleted_ids.append(old.external_id)

    def write(self) -> list[tuple[Report, str | None]]:
        """Returns the users whose manager has thereby changed, each with the new `managerId`."""
        keys = [*self._changes.write(), *self._reranked]
        ids = [*self._added_ids, *self._deleted_ids]
        if not (keys or ids) or not self._names_are_used:
            return []
        names = {key.value for key in keys if key.field in MANAGER_KEYS} | set(map(folded, ids))
        relinked = managers.relinked_reports(self._collection, names, self._deleted_ids)
        changes = KeyChanges(self._collection)
        for report, manager_id in relinked:
            changes.add(report.id, id_keys(manager_id))
            changes.remove(report.id, id_keys(report.profile[MANAGER_ID]))
        changes.write()
        return relinked

    def _link(self, external_id: str, named: str) -> Link:
        old = self._stored.get(external_id)
        if old is None or old.profile is None or not self._names_the_same(old.id, named):
            return Link(named)
        return Link(named, old.profile.get(MANAGER_ID))

    def _names_the_same(self, resource_id: UUID, named: str) -> bool:
        return any(key[:2] == (MANAGER, folded(named)) for key in self._old_keys[resource_id])
