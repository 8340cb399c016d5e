"""Places in a workspace's log, and the cursors that stand for them."""

import struct
from datetime import UTC, datetime, timedelta
from hashlib import blake2b
from typing import NamedTuple

from sqlalchemy import select

from app.core.checked_text import as_checked_text, from_checked_text
from app.core.clock import iso, now
from app.core.database import current_scope, current_workspace_id, db, planning_without
from app.core.errors import SyncsteadError
from app.mirror.log.models import Batch, LogHead
from app.mirror.read.bookmarks import refused_cursor
from app.mirror.read.past.moment import BeforeThePast

# The ordinal after all of a commit's changes.
END = 2**63 - 1

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# A Place; the time of its commit; when the follower began; the workspace; the token's fields.
_LAYOUT = struct.Struct(">qqqq6s6s")
_DIGEST_BYTES = 6


class CursorStale(SyncsteadError):
    status = 410
    code = "cursor_stale"

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Take a new cursor with since=now, and read your copy again.")


class Place(NamedTuple):
    """Just after that change of that commit."""

    number: int
    ordinal: int = END


class Extent(NamedTuple):
    """What the log holds."""

    head: Place = Place(0)
    # Changes up to here, and up to this time, are past their retention.
    purged_to: Place = Place(0)
    purged_until: datetime | None = None


class Cursor(NamedTuple):
    place: Place
    # The follower may hold what was erased since then, and so is told its id.
    following_since: datetime

    @classmethod
    def read(cls, text: str) -> "Cursor":
        """Raises Invalid or CursorStale."""
        try:
            number, ordinal, mark, began, workspace, fields = _LAYOUT.unpack(
                from_checked_text(text)
            )
            cursor = cls(Place(number, ordinal), _EPOCH + began * _MICROSECOND)
        except (OverflowError, struct.error):
            raise refused_cursor() from None
        if workspace != _digest(current_workspace_id()):
            raise refused_cursor()
        if fields != _digest_of_fields():
            raise CursorStale("This cursor is from a token that sees other fields.")
        # After a restore the same numbers are given again, but at other times.
        found = _mark_of(number)
        if found != mark and (found or number > extent().purged_to.number):
            raise CursorStale("The database has been restored since this cursor was given.")
        return cursor

    def as_text(self) -> str:
        began = (self.following_since - _EPOCH) // _MICROSECOND
        digests = _digest(current_workspace_id()), _digest_of_fields()
        mark = _mark_of(self.place.number)
        return as_checked_text(_LAYOUT.pack(*self.place, mark, began, *digests))


def extent() -> Extent:
    head = select(LogHead.number, LogHead.purged_to, LogHead.purged_until)
    found = db.session.execute(head.filter_by(workspace_id=current_workspace_id())).first()
    return Extent(Place(found[0]), Place(found[1]), found[2]) if found else Extent()


def require_kept(place: Place) -> None:
    """Ask after reading the changes that follow it, or some may be purged in between."""
    if place < (kept := extent()).purged_to:
        until = iso(kept.purged_until or now())
        raise CursorStale(f"The changes up to {until} are past their retention.")


def place_before(instant: datetime) -> Place:
    """What follows it is every change from that time on. Raises Invalid if some are purged."""
    kept = extent()
    if kept.purged_until and instant <= kept.purged_until:
        raise BeforeThePast("since", kept.purged_until + _MICROSECOND)
    own = select(Batch.number).filter_by(workspace_id=current_workspace_id())
    with planning_without("sort"):
        first = db.session.scalar(
            own.where(Batch.made_at >= instant).order_by(Batch.made_at).limit(1)
        )
    return Place(first - 1) if first else kept.head


def _mark_of(number: int) -> int:
    """Zero if there is no such commit."""
    times = select(Batch.made_at).filter_by(workspace_id=current_workspace_id(), number=number)
    made_at = db.session.scalar(times.limit(1))
    return (made_at - _EPOCH) // _MICROSECOND if made_at else 0


def _digest_of_fields() -> bytes:
    return _digest(sorted(current_scope().fields or ()))


def _digest(value: object) -> bytes:
    return blake2b(repr(value).encode(), digest_size=_DIGEST_BYTES).digest()
