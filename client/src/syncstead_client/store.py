"""The SQLite file.

An aggregate has up to two copies: the one that is served, and the one that a snapshot is filling,
which takes its place with the snapshot's last page. So no reader ever sees half a directory.
"""

import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

from syncstead_client.entities import user_id_of
from syncstead_client.errors import ReplicaError, WipeReason
from syncstead_client.server import Page
from syncstead_client.transport import Json

_APPLICATION_ID = int.from_bytes(b"SyS1")
_LOCK_WAIT_SECONDS = 30
_ID_LISTS = {"group": "members", "user": "groups"}

# No write-ahead log, in which erased records would live on.
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN IMMEDIATE;
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE IF NOT EXISTS identity (token_digest TEXT, tenant_id TEXT, subject TEXT);
CREATE TABLE IF NOT EXISTS copy (
    id INTEGER PRIMARY KEY AUTOINCREMENT, aggregate TEXT NOT NULL, owner_attribute TEXT,
    served INTEGER NOT NULL DEFAULT 0, cursor TEXT, server_level TEXT, pulled_at REAL,
    UNIQUE (aggregate, served)
);
CREATE TABLE IF NOT EXISTS record (
    copy INTEGER NOT NULL, external_id TEXT NOT NULL, stale INTEGER NOT NULL, user_id TEXT,
    lists_members INTEGER NOT NULL, entity TEXT NOT NULL, PRIMARY KEY (copy, external_id)
);
CREATE INDEX IF NOT EXISTS record_by_user ON record (user_id, copy) WHERE user_id IS NOT NULL;
-- One entry of a group's `members` or of a user's `groups`.
CREATE TABLE IF NOT EXISTS link (
    copy INTEGER, lister TEXT, listed TEXT, PRIMARY KEY (copy, lister, listed)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS link_by_listed ON link (listed, copy);
COMMIT;
"""
# Made when it is first written, so that an older file can still be opened read-only.
_NOTES = "CREATE TABLE IF NOT EXISTS note (name TEXT PRIMARY KEY, value TEXT NOT NULL)"


class Identity(NamedTuple):
    token_digest: str
    tenant_id: str
    subject: str | None


class Copy(NamedTuple):
    id: int
    aggregate: str
    owner_attribute: str | None
    served: bool
    cursor: str | None
    server_level: str | None
    # When a pull last reached the head, in seconds since 1970.
    pulled_at: float | None


class Store:
    """Safe to share between threads. Other processes may use the file too."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._lock = RLock()
        # Why this process last wiped the file, until it has pulled again.
        self.wiped_for: WipeReason | None = None
        self.wipe_count = 0
        try:
            if os.fspath(path) != ":memory:" and not Path(path).exists():
                Path(path).touch(mode=0o600)
            self._db = sqlite3.connect(
                path, timeout=_LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise ReplicaError(f"{path} cannot be opened: {error}") from error
        try:
            self._prepare()
        except sqlite3.Error as error:
            self._db.close()
            raise ReplicaError(f"{path} cannot be used as a replica: {error}") from error

    def _prepare(self) -> None:
        self._db.execute("PRAGMA secure_delete = ON")
        with self.reading():
            if self.rows("PRAGMA application_id") == [(_APPLICATION_ID,)]:
                return
            if self.rows("SELECT 1 FROM sqlite_master"):
                raise sqlite3.DatabaseError("it holds another program's data")
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def reading(self, begin: str = "BEGIN") -> Iterator[None]:
        """All that is read inside is of one moment."""
        with self._lock, self._db:
            self._db.execute(begin)
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self.reading("BEGIN IMMEDIATE"):
                yield
        except sqlite3.OperationalError as error:
            raise ReplicaError(f"The replica's file cannot be written: {error}") from error

    def rows(self, statement: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._db.execute(statement, parameters).fetchall()

    def identity(self) -> Identity | None:
        return next((Identity(*row) for row in self.rows("SELECT * FROM identity")), None)

    def copies(self) -> dict[str, Copy]:
        """By aggregate: the served one, or else the first snapshot so far."""
        return {row[1]: Copy(*row) for row in self.rows("SELECT * FROM copy ORDER BY served")}

    def entities(self, aggregate: str, condition: str = "1", *parameters: object) -> list[Json]:
        found = self.rows(
            "SELECT external_id, entity FROM record"
            f" WHERE copy = (SELECT id FROM copy WHERE aggregate = ? AND served) AND ({condition})",
            aggregate,
            *parameters,
        )
        return [json.loads(entity) for _, entity in sorted(found)]

    def has_records(self, copy: Copy) -> bool:
        return bool(self.rows("SELECT 1 FROM record WHERE copy = ? LIMIT 1", copy.id))

    def note(self, name: str) -> Json:
        """What is kept beside the records, for as long as the subject stays the same."""
        found = self._has_notes() and self.rows("SELECT value FROM note WHERE name = ?", name)
        return json.loads(found[0][0]) if found else {}

    def change_note(self, token_digest: str, name: str, change: Callable[[Json], Json]) -> None:
        """Does nothing if a wipe, or another token, came first."""
        with self._writing():
            identity, old = self.identity(), self.note(name)
            if identity and identity.token_digest == token_digest and (new := change(old)) != old:
                self.rows(_NOTES)
                self.rows("INSERT OR REPLACE INTO note VALUES (?, ?)", name, json.dumps(new))

    def adopt(
        self, identity: Identity, owner_attributes: dict[str, str | None], wipe_count: int
    ) -> list[str]:
        """Keeps only what this identity is offered. Gives the aggregates that it dropped.

        After a wipe since `wipe_count` was read it does nothing, so that no pull undoes a logout.
        """
        with self._writing():
            if wipe_count != self.wipe_count:
                return []
            known = self.identity()
            same = known and (known.tenant_id, known.subject) == identity[1:]
            kept = set(owner_attributes.items()) if same else set()
            dropped = [
                name
                for name, copy in self.copies().items()
                if (name, copy.owner_attribute) not in kept
            ]
            if not same:
                self._erase_notes()
            for name in dropped:
                self._erase("aggregate = ?", name)
            for name in owner_attributes.keys() - self.copies().keys():
                self._add_copy(name, owner_attributes[name])
            if known != identity:
                self.rows("DELETE FROM identity")
                self.rows("INSERT INTO identity VALUES (?, ?, ?)", *identity)
            return dropped

    def copy_to_fill(self, aggregate: str) -> Copy | None:
        query = "SELECT * FROM copy WHERE aggregate = ? ORDER BY served LIMIT 1"
        return next((Copy(*row) for row in self.rows(query, aggregate)), None)

    def start_snapshot(self, copy: Copy) -> None:
        with self._writing():
            if self._is_unchanged(copy):
                self._erase("aggregate = ? AND NOT served", copy.aggregate)
                self._add_copy(copy.aggregate, copy.owner_attribute)

    def store_page(self, copy: Copy, page: Page, asked_at: float) -> bool:
        """In one transaction with its cursor. False if another pull or a wipe came first."""
        with self._writing():
            if not self._is_unchanged(copy):
                return False
            for change in page.changes:
                self._apply(copy, change)
            self.rows("UPDATE copy SET cursor = ? WHERE id = ?", page.next_cursor, copy.id)
            if page.complete:
                self._erase("aggregate = ? AND id <> ?", copy.aggregate, copy.id)
                self.rows(
                    "UPDATE copy SET served = 1, server_level = ?, pulled_at = ? WHERE id = ?",
                    *(page.server_level, asked_at, copy.id),
                )
            return True

    def wipe(self, reason: WipeReason | None = None) -> list[str]:
        """Overwrites every record and shrinks the file. Gives the aggregates that were served."""
        with self._writing():
            served = [name for name, copy in self.copies().items() if copy.served]
            self.wiped_for = reason
            self.wipe_count += 1
            self._erase("1")
            self._erase_notes()
            self.rows("DELETE FROM identity")
            return served

    def _has_notes(self) -> bool:
        return bool(self.rows("SELECT 1 FROM sqlite_master WHERE name = 'note'"))

    def _erase_notes(self) -> None:
        if self._has_notes():
            self.rows("DELETE FROM note")

    def _is_unchanged(self, copy: Copy) -> bool:
        current = self.copy_to_fill(copy.aggregate)
        return current is not None and (current.id, current.cursor) == (copy.id, copy.cursor)

    def _add_copy(self, aggregate: str, owner_attribute: str | None) -> None:
        statement = "INSERT INTO copy (aggregate, owner_attribute) VALUES (?, ?)"
        self.rows(statement, aggregate, owner_attribute)

    def _erase(self, condition: str, *parameters: object) -> None:
        for (copy_id,) in self.rows(f"SELECT id FROM copy WHERE {condition}", *parameters):
            self.rows("DELETE FROM record WHERE copy = ?", copy_id)
            self.rows("DELETE FROM link WHERE copy = ?", copy_id)
            self.rows("DELETE FROM copy WHERE id = ?", copy_id)

    def _apply(self, copy: Copy, change: Json) -> None:
        key = (copy.id, change.get("entity", change)["externalId"])
        self.rows("DELETE FROM link WHERE copy = ? AND lister = ?", *key)
        if change["type"] == "delete":
            self.rows("DELETE FROM record WHERE copy = ? AND external_id = ?", *key)
            return
        entity = change["entity"]
        attributes = entity["attributes"]
        self.rows(
            "INSERT OR REPLACE INTO record VALUES (?, ?, ?, ?, ?, ?)",
            *key,
            entity["staleSince"] is not None,
            user_id_of(entity),
            isinstance(attributes.get("members"), list),
            json.dumps(entity, ensure_ascii=False, separators=(",", ":")),
        )
        if links := [(*key, listed) for listed in _listed_ids(entity)]:
            self._db.executemany("INSERT OR IGNORE INTO link VALUES (?, ?, ?)", links)


class StoredRecords:
    """The served copies, by resource type, as the access rules read them."""

    def __init__(self, store: Store, copies: Mapping[str, Copy]) -> None:
        self._store, self._copies = store, copies

    def follows(self, kind: str) -> bool:
        return kind in self._copies

    def with_ids(self, kind: str, external_ids: Sequence[str]) -> list[Json]:
        found = (self._read(kind, "external_id = ?", one) for one in sorted(external_ids))
        return [entity for entities in found for entity in entities]

    def of_user(self, kind: str, user_id: str | None) -> list[Json]:
        if user_id is None:
            return self._read(kind, "user_id IS NULL")
        return self._read(kind, "user_id = ?", user_id)

    def owned(self, kind: str) -> list[Json] | None:
        is_narrowed = self.follows(kind) and self._copies[kind].owner_attribute
        return self._read(kind, "1") if is_narrowed else None

    def _read(self, kind: str, condition: str, *parameters: object) -> list[Json]:
        copy = self._copies.get(kind)
        return self._store.entities(copy.aggregate, condition, *parameters) if copy else []


def _listed_ids(entity: Json) -> Sequence[str]:
    attribute = _ID_LISTS.get(entity["resourceType"])
    listed = attribute and entity["attributes"].get(attribute)
    return [item for item in listed if isinstance(item, str)] if isinstance(listed, list) else ()
