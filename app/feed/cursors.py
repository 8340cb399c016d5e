"""What a cursor holds, how it is written, and when it can no longer be followed."""

import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass
from hashlib import blake2b
from uuid import UUID

from app.core import json_codec
from app.core.errors import Invalid, SyncsteadError
from app.feed.aggregates import Aggregate
from app.mirror.log.feed_marks import NO_MARK, mark_at
from app.mirror.models import Collection

# The `base` of a reader that held nothing.
_NOTHING = -1
_NO_COLLECTION = UUID(int=0)
_DIGEST_BYTES = 8
# The collection; digests of the aggregate's name and of its owner; the epoch; a Place.
_LAYOUT = struct.Struct(f">16s{_DIGEST_BYTES}s{_DIGEST_BYTES}sIqqq")
# Then the feed's head when the cursor was given, and the mark there. Older cursors lack both.
_WITNESS = struct.Struct(">qq")


class SyncStale(SyncsteadError):
    status = 410
    code = "sync_stale"

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Pull without a cursor, and replace your copy.")


@dataclass(frozen=True)
class Place:
    """Where a reader stands in a pass: the pages that lead from one `complete` to the next."""

    # The last position that it has been given.
    position: int
    # Where its last pass ended. It held exactly what was there then.
    base: int
    # The head when this pass began.
    began_at: int

    @classmethod
    def at_head(cls, head: int) -> "Place":
        return cls(head, head, head)

    @property
    def deletes_above(self) -> int:
        """A snapshot never held what was gone before it began."""
        return max(self.position, self.began_at) if self.base == _NOTHING else self.position


def write_cursor(aggregate: Aggregate, place: Place) -> str:
    collection = aggregate.collection
    packed = _LAYOUT.pack(
        (collection.id if collection else _NO_COLLECTION).bytes,
        _name_digest(aggregate),
        _owner_digest(aggregate),
        collection.feed_epoch if collection else 0,
        place.position,
        place.base,
        place.began_at,
    )
    head = collection.feed_position if collection else 0
    mark = mark_at(collection, head) if collection else NO_MARK
    return _as_text(packed + _WITNESS.pack(head, mark))


def read_cursor(aggregate: Aggregate, cursor: str | None) -> Place:
    """Without a cursor, the start of a snapshot. Raises Invalid or SyncStale."""
    collection = aggregate.collection
    head = collection.feed_position if collection else 0
    snapshot = Place(0, _NOTHING, head)
    if cursor is None:
        return snapshot
    packed = _from_text(cursor)
    collection_id, name, owner, epoch, *positions = _LAYOUT.unpack_from(packed)
    # By the collection first, so that a cursor outlives a change of its connector's slug.
    if collection is None or collection_id != collection.id.bytes:
        if name != _name_digest(aggregate):
            raise Invalid.field("cursor", f"is from another aggregate than {aggregate.name}")
        if collection_id == _NO_COLLECTION.bytes:
            return snapshot
        raise SyncStale("This cursor is from an earlier connector with the same slug.")
    if owner != _owner_digest(aggregate):
        raise SyncStale("This cursor is from a token that sees other records.")
    if epoch != collection.feed_epoch:
        raise SyncStale("The feed has been reset since this cursor was given.")
    place = Place(*positions)
    _check_not_restored(collection, place, packed[_LAYOUT.size :])
    _check_reach(collection, place, needs_history=aggregate.owner is not None)
    return Place(place.position, place.base, head) if place.position == place.base else place


def _check_not_restored(collection: Collection, place: Place, witness: bytes) -> None:
    reached = max(place.position, place.began_at)
    head, mark = _WITNESS.unpack(witness) if witness else (reached, NO_MARK)
    if max(head, reached) > collection.feed_position:
        raise SyncStale("This cursor is ahead of the feed, as after a restore from a backup.")
    if mark_at(collection, head) not in (mark, NO_MARK):
        raise SyncStale("The database has been restored from a backup since this cursor was given.")


def _check_reach(collection: Collection, place: Place, needs_history: bool) -> None:
    purged_to = max(
        collection.tombstones_purged_to, collection.history_purged_to if needs_history else 0
    )
    if purged_to > place.deletes_above:
        raise SyncStale("Changes that this cursor has not seen are past their retention.")


def _as_text(packed: bytes) -> str:
    """The checksum only catches accidents. A forged cursor gives nothing that a token cannot
    pull anyway, so no key is involved, and a change of SECRET_KEY costs no reader its place."""
    return urlsafe_b64encode(packed + _digest(packed)).decode().rstrip("=")


def _from_text(cursor: str) -> bytes:
    try:
        packed = urlsafe_b64decode(cursor + "==")[:-_DIGEST_BYTES]
    except ValueError:
        packed = b""
    if len(packed) - _LAYOUT.size not in (0, _WITNESS.size) or _as_text(packed) != cursor:
        raise Invalid.field("cursor", "is not a cursor as this feed gave it")
    return packed


def _name_digest(aggregate: Aggregate) -> bytes:
    return _digest(aggregate.connector.workspace_id.bytes + aggregate.name.encode())


def _owner_digest(aggregate: Aggregate) -> bytes:
    return _digest(json_codec.dumps(list(aggregate.owner or ())))


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_BYTES).digest()
