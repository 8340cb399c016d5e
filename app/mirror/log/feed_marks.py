"""What a write leaves for the feed's followers: a mark in PostgreSQL, and a wake-up in Redis.

Marks let a cursor detect a restored database. After a restore, the same positions are assigned
again, to other changes. So each write stores a random mark at its first position, and a cursor
carries the mark of the last write that its follower may have seen. If the stored mark differs, that
write has been undone.
"""

import secrets
from uuid import UUID

from sqlalchemy import insert, select

from app.core.clock import now
from app.core.database import db
from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage
from app.mirror.models import Collection, FeedMark

# For positions written by a release without marks, or whose marks are past their retention.
NO_MARK = 0


def leave_mark(collection: Collection, first_position: int) -> None:
    row = {
        "collection_id": collection.id,
        "workspace_id": collection.workspace_id,
        "position": first_position,
        "mark": secrets.randbits(62) + 1,
        "made_at": now(),
    }
    db.session.connection().execute(insert(FeedMark), row)


def mark_at(collection: Collection, position: int) -> int:
    """Returns the mark of the write that assigned this position."""
    query = select(FeedMark.mark).where(
        FeedMark.collection_id == collection.id, FeedMark.position <= position
    )
    return db.session.scalar(query.order_by(FeedMark.position.desc()).limit(1)) or NO_MARK


def changes_channel() -> str:
    return prefixed("syncstead:changes")


def announce_change(workspace_id: UUID) -> None:
    """Wakes the workspace's event streams. Call it after the commit."""
    with tolerating_redis_outage("wake event streams"):
        redis_client().publish(changes_channel(), str(workspace_id))
