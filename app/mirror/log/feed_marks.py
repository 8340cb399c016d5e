"""How a cursor notices that the database was put back from a copy.

After a restore, the same positions are handed out a second time, for other changes. So each write
leaves a random mark at its first position, and a cursor carries the mark of the last write that
its reader may know of. If another mark stands there now, that write has been undone.
"""

import secrets

from sqlalchemy import insert, select

from app.core.clock import now
from app.core.database import db
from app.mirror.models import Collection, FeedMark

# For positions from before marks were kept, or whose marks are past their retention.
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
    """Of the write that handed out this position."""
    query = select(FeedMark.mark).where(
        FeedMark.collection_id == collection.id, FeedMark.position <= position
    )
    return db.session.scalar(query.order_by(FeedMark.position.desc()).limit(1)) or NO_MARK
