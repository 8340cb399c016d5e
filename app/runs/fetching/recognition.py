"""Recognises a record whose text is, byte for byte, what it was in the last full listing.

For each page, or each piece of a large one, the table `page_digest` holds a digest of every text
and the feed position of the resource that it gave. Every change moves a resource to a new position.
So an entry can go out of date but never become false, and losing one costs only the time to parse
that record.
"""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from struct import Struct
from typing import Any
from uuid import UUID

from flask import current_app
from sqlalchemy import CursorResult

from app.core import paths
from app.core.database import current_workspace_id, sql, workspace_scope

_DIGEST_BYTES = 16
_ENTRY = Struct(f"!{_DIGEST_BYTES}sq")
_PAGES_PER_LOAD = 8
# Deletions upstream move records to earlier pages, so later pages' digests are needed too.
_PAGES_AHEAD = 2

# One page's entries: feed positions, by the digest of the text.
Entries = dict[bytes, int]
# A resource's external id and serial, by its feed position.
Resources = dict[int, tuple[str, int]]

_LOAD = """
SELECT number, entries FROM page_digest
WHERE collection_id = %(collection)s AND number >= %(first)s AND number < %(end)s
  AND basis = %(basis)s
"""

_SAVE = """
INSERT INTO page_digest (number, entries, basis, collection_id, workspace_id)
SELECT unnest(%(numbers)b::int8[]), unnest(%(entries)b::bytea[]), %(basis)s, id, workspace_id
FROM collection WHERE id = %(collection)s
ON CONFLICT (collection_id, number) DO UPDATE SET entries = excluded.entries, basis = excluded.basis
"""

_DROP_AFTER = "DELETE FROM page_digest WHERE collection_id = %(collection)s AND number > %(last)s"

# A flagged resource is left out, since its record must be stored to clear the flag. ORDER BY and
# LIMIT force a scan of the index, whatever the planner's statistics say.
_AT_POSITIONS = """
FROM unnest(%(firsts)b::int8[], %(lasts)b::int8[]) stretch(first, last), LATERAL (
    SELECT seq, external_id, serial, absence FROM connector_resource
    WHERE collection_id = %(collection)s AND seq BETWEEN first AND last
    ORDER BY seq LIMIT last - first + 1
) r
WHERE absence IS NULL
"""
_FIND = f"SELECT array_agg(seq), array_agg(external_id), array_agg(serial) {_AT_POSITIONS}"
_COUNT = f"SELECT count(*) {_AT_POSITIONS}"


def digests_of(texts: Iterable[Any]) -> list[bytes]:
    return [sha256(text).digest()[:_DIGEST_BYTES] for text in texts]


class Digests:
    """A collection's stored digests. Those from other settings, rules or code are ignored."""

    def __init__(self, collection_id: UUID, settings_basis: str) -> None:
        self._owner = {"collection": collection_id, "basis": f"{settings_basis}/{CODE}"}

    def load(self, numbers: range) -> dict[int, Entries]:
        rows = self._sql(_LOAD, first=numbers.start, end=numbers.stop)
        return {number: dict(_ENTRY.iter_unpack(entries)) for number, entries in rows}

    def save(self, pages: Mapping[int, Entries]) -> None:
        if pages:
            entries = [b"".join(map(_ENTRY.pack, page, page.values())) for page in pages.values()]
            self._sql(_SAVE, numbers=list(pages), entries=entries)

    def drop_after(self, number: int) -> None:
        self._sql(_DROP_AFTER, last=number)

    def resources_at(self, positions: Iterable[int]) -> Resources:
        """Those that have neither changed nor been flagged since they took these positions."""
        found, ids, serials = self._sql(_FIND, **_stretches(positions)).one()
        return dict(zip(found, zip(ids, serials, strict=True), strict=True)) if found else {}

    def are_current(self, positions: list[int]) -> bool:
        return bool(self._sql(_COUNT, **_stretches(positions)).scalar() == len(positions))

    def _sql(self, statement: str, **parameters: object) -> CursorResult[*tuple[Any, ...]]:
        return sql(statement, self._owner | parameters)


class Recogniser:
    """For the fetching thread. It reads the digests a few pages ahead, in a session of its own."""

    def __init__(self, digests: Digests) -> None:
        self._digests = digests
        self._new_context, self._workspace_id = current_app.app_context, current_workspace_id()
        self._loaded_until = self._last_number = 0
        self._stored: dict[int, Entries] = {}
        self._positions: Entries = {}
        self._resources: Resources = {}

    def stored_entries(self, number: int) -> Entries:
        return self._stored.get(number, {})

    def recognise(self, number: int, digests: Iterable[bytes]) -> tuple[Entries, Resources]:
        """Those of a page's digests that name a current resource, and those resources."""
        if number <= self._last_number:
            # The pieces of a very large page are read a second time.
            self._loaded_until, self._stored = 0, {}
        self._last_number = number
        if number + _PAGES_AHEAD >= self._loaded_until:
            self._load(number)
        positions, resources = self._positions, self._resources
        entries = {d: at for d in digests if (at := positions.get(d, 0)) in resources}
        return entries, {at: resources[at] for at in entries.values()}

    def _load(self, number: int) -> None:
        first, self._loaded_until = (
            max(number, self._loaded_until),
            number + _PAGES_PER_LOAD + _PAGES_AHEAD,
        )
        with self._new_context(), workspace_scope(self._workspace_id):
            loaded = self._digests.load(range(first, self._loaded_until))
            positions = [at for page in loaded.values() for at in page.values()]
            resources = self._digests.resources_at(positions) if positions else {}
        # The page before is kept, since additions upstream push its records onto this one.
        kept = {n: page for n, page in self._stored.items() if n >= number - 1}
        older = (at for page in kept.values() for at in page.values() if at in self._resources)
        self._resources = {at: self._resources[at] for at in older} | resources
        self._stored, self._positions = kept | loaded, {}
        for page in self._stored.values():
            self._positions |= page


def _stretches(positions: Iterable[int]) -> dict[str, list[int]]:
    """The first and last of each range without gaps. A page's records are mostly in one range."""
    firsts: list[int] = []
    lasts: list[int] = []
    for position in sorted(positions):
        if lasts and position <= lasts[-1] + 1:
            lasts[-1] = position
        else:
            firsts.append(position)
            lasts.append(position)
    return {"firsts": firsts, "lasts": lasts}


def _digest_of_the_code() -> str:
    """Code that maps, shapes or filters differently must not trust an earlier release's digests."""
    modules = sorted(paths.PACKAGE.rglob("*.py"))
    return sha256(b"".join(module.read_bytes() for module in modules)).hexdigest()[:16]


# At import, since the files may be replaced while this code still runs.
CODE = _digest_of_the_code()
