"""What a cursor holds, how it is encoded, and when it is stale.

A forged cursor reveals nothing that its token cannot pull anyway, so cursors are not signed, and
they survive a change of SECRET_KEY.
"""

import struct
from dataclasses import dataclass
from hashlib import blake2b
from uuid import UUID

from app.core import json_codec
from app.core.checked_text import as_checked_text, from_checked_text
from app.core.errors import Invalid, SyncsteadError
from app.feed.aggregates import Aggregate
from app.mirror.log.feed_marks import NO_MARK, mark_at
from app.mirror.models import Collection

# The `base` of a follower that is taking a snapshot, and so has no earlier copy.
_NOTHING = -1
_NO_COLLECTION = UUID(int=0)
_DIGEST_BYTES = 8
# The collection; digests of the aggregate's name and of its narrowing; the epoch; a Progress.
_LAYOUT = struct.Struct(f">16s{_DIGEST_BYTES}s{_DIGEST_BYTES}sIqqq")
# Then the feed's head when the cursor was issued, and the mark there. Older cursors lack both.
_HEAD_MARK = struct.Struct(">qq")


class SyncStale(SyncsteadError):
    status = 410
    code = "sync_stale"

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Pull without a cursor, and replace your copy.")


@dataclass(frozen=True)
class Progress:
    """How far a follower is in a pass, which is the pages from one `complete` to the next."""

    # The last position that the follower has received.
    position: int
    # Where its previous pass ended. Its copy then equalled the collection.
    base: int
    # The head when this pass began.
    began_at: int

    @classmethod
    def at_head(cls, head: int) -> "Progress":
        return cls(head, head, head)

    @property
    def deletes_above(self) -> int:
        """Only deletes above this are sent. A snapshot needs none from before it began."""
        return max(self.position, self.began_at) if self.base == _NOTHING else self.position


def write_cursor(aggregate: Aggregate, progress: Progress) -> str:
    collection = aggregate.collection
    packed = _LAYOUT.pack(
        (collection.id if collection else _NO_COLLECTION).bytes,
        _name_digest(aggregate),
        _narrowing_digest(aggregate),
        collection.feed_epoch if collection else 0,
        progress.position,
        progress.base,
        progress.began_at,
    )
    head = collection.feed_position if collection else 0
    mark = mark_at(collection, head) if collection else NO_MARK
    return as_checked_text(packed + _HEAD_MARK.pack(head, mark))


def read_cursor(aggregate: Aggregate, cursor: str | None) -> Progress:
    """Without a cursor, returns the start of a snapshot. Raises Invalid or SyncStale."""
    collection = aggregate.collection
    head = collection.feed_position if collection else 0
    snapshot = Progress(0, _NOTHING, head)
    if cursor is None:
        return snapshot
    packed = from_checked_text(cursor)
    if len(packed) - _LAYOUT.size not in (0, _HEAD_MARK.size):
        raise Invalid.field("cursor", "is not a cursor as this feed gave it")
    collection_id, name, narrowing, epoch, *positions = _LAYOUT.unpack_from(packed)
    # The collection's id is compared first, so that a cursor survives a change of the slug.
    if collection is None or collection_id != collection.id.bytes:
        if name != _name_digest(aggregate):
            raise Invalid.field("cursor", f"is from another aggregate than {aggregate.name}")
        if collection_id == _NO_COLLECTION.bytes:
            return snapshot
        raise SyncStale("This cursor is from a deleted collection of the same name.")
    if narrowing != _narrowing_digest(aggregate):
        raise SyncStale("This cursor is from a token that sees other records or fields.")
    if epoch != collection.feed_epoch:
        raise SyncStale("The feed has been reset since this cursor was given.")
    progress = Progress(*positions)
    _check_not_restored(collection, progress, packed[_LAYOUT.size :])
    check_not_purged(collection, progress, needs_history=aggregate.sight.is_partial)
    return (
        Progress(progress.position, progress.base, head)
        if progress.position == progress.base
        else progress
    )


def _check_not_restored(collection: Collection, progress: Progress, head_mark: bytes) -> None:
    reached = max(progress.position, progress.began_at)
    head, mark = _HEAD_MARK.unpack(head_mark) if head_mark else (reached, NO_MARK)
    if max(head, reached) > collection.feed_position:
        raise SyncStale("This cursor is ahead of the feed, as after a restore from a backup.")
    if mark_at(collection, head) not in (mark, NO_MARK):
        raise SyncStale("The database has been restored from a backup since this cursor was given.")


def check_not_purged(collection: Collection, progress: Progress, needs_history: bool) -> None:
    purged_to = max(
        collection.tombstones_purged_to, collection.history_purged_to if needs_history else 0
    )
    if purged_to > progress.deletes_above:
        raise SyncStale("Changes that this cursor has not seen are past their retention.")


def _name_digest(aggregate: Aggregate) -> bytes:
    return _digest(aggregate.connector.workspace_id.bytes + aggregate.name.encode())


def _narrowing_digest(aggregate: Aggregate) -> bytes:
    """A part that the token lacks adds nothing, so that cursors from before that part stay good."""
    parts: list[object] = [*(aggregate.owner or ())]
    if aggregate.fields:
        parts.append(sorted(aggregate.fields))
    if statuses := aggregate.sight.except_status:
        # Rules that remove the status hide every record, and no delete would say so.
        parts.append({"exceptStatus": sorted(statuses), "isLost": aggregate.has_lost_status})
    return _digest(json_codec.dumps(parts))


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_BYTES).digest()
