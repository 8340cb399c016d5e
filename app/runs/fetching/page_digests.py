"""Which text of the upstream's gave which version of a resource, kept by page of the last listing.

A version is named by its feed position, and every change gives a resource a new one. So what is
noted here can go out of date but never become false, and any of it may be lost.
"""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from struct import Struct
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import CursorResult

from app.core.database import sql

_DIGEST_BYTES = 16
_ENTRY = Struct(f"!{_DIGEST_BYTES}sq")

# Feed positions, by the digest of the text.
Positions = dict[bytes, int]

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

# One that a listing has lacked is left out, since seeing it again must clear that. The order and
# the limit hold the planner to the index, whatever it believes of the collection's size.
_CURRENT = """
SELECT array_agg(seq), array_agg(serial)
FROM unnest(%(firsts)b::int8[], %(lasts)b::int8[]) stretch(first, last), LATERAL (
    SELECT seq, serial, absence FROM connector_resource
    WHERE collection_id = %(collection)s AND seq BETWEEN first AND last
    ORDER BY seq LIMIT last - first + 1
) r
WHERE absence IS NULL
"""


def digests_of(texts: Iterable[Any]) -> list[bytes]:
    return [sha256(text).digest()[:_DIGEST_BYTES] for text in texts]


def _stretches(positions: Iterable[int]) -> tuple[list[int], list[int]]:
    """Where each gapless stretch begins and ends. Neighbours were mostly written together."""
    firsts: list[int] = []
    lasts: list[int] = []
    for position in sorted(positions):
        if lasts and position <= lasts[-1] + 1:
            lasts[-1] = position
        else:
            firsts.append(position)
            lasts.append(position)
    return firsts, lasts


class PageDigests(NamedTuple):
    collection_id: UUID
    # All else that decides what a text becomes. Pages noted on another basis are ignored.
    basis: str

    def load(self, numbers: range) -> dict[int, Positions]:
        rows = self._sql(_LOAD, first=numbers.start, end=numbers.stop)
        return {number: dict(_ENTRY.iter_unpack(entries)) for number, entries in rows}

    def save(self, pages: Mapping[int, Positions]) -> None:
        entries = [b"".join(map(_ENTRY.pack, page, page.values())) for page in pages.values()]
        self._sql(_SAVE, numbers=list(pages), entries=entries)

    def drop_after(self, number: int) -> None:
        self._sql(_DROP_AFTER, last=number)

    def current_serials(self, positions: Iterable[int]) -> dict[int, int]:
        """By position, for the resources that have not changed since they took it."""
        firsts, lasts = _stretches(positions)
        if not firsts:
            return {}
        found, serials = self._sql(_CURRENT, firsts=list(firsts), lasts=list(lasts)).one()
        return dict(zip(found or (), serials or (), strict=True))

    def _sql(self, statement: str, **parameters: object) -> CursorResult[*tuple[Any, ...]]:
        return sql(statement, {"collection": self.collection_id, "basis": self.basis, **parameters})
