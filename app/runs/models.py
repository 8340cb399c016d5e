from datetime import datetime
from typing import TypedDict
from uuid import UUID, uuid4

from sqlalchemy import ForeignKey, Index
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import Mapped, mapped_column

from app.core.clock import now
from app.core.database import Model


class Cut(TypedDict):
    """What is kept of a page that was too large. Places count from 0, within the whole page."""

    # How many of its first records are kept.
    first: int
    # The places of the rejected records that are kept after those.
    later: list[int]
    shortened: list[int]


class CapturedContent(Model):
    """The records of a captured page, stored once for all runs that got the same.

    It has no foreign key, so that deleting a run or a collection need not wait for its bulk.
    """

    __tablename__ = "captured_content"
    __table_args__ = (Index("captured_content_by_digest", "collection_id", "digest"),)

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
    workspace_id: Mapped[UUID]
    collection_id: Mapped[UUID]
    # Of `compressed`, and rewritten with it: an older one would confirm a guess at what is gone.
    digest: Mapped[bytes]
    compressed: Mapped[bytes] = mapped_column(deferred=True)


class CapturedPage(Model):
    __tablename__ = "captured_page"

    run_id: Mapped[UUID] = mapped_column(
        ForeignKey("sync_run.id", ondelete="CASCADE"), primary_key=True
    )
    number: Mapped[int] = mapped_column(primary_key=True)
    workspace_id: Mapped[UUID]
    record_count: Mapped[int]
    # Of what is kept, as JSON.
    size_bytes: Mapped[int]
    content_id: Mapped[UUID | None] = mapped_column(index=True)
    # In place of `content_id`, in a page that an older release captured.
    compressed: Mapped[bytes | None] = mapped_column(deferred=True)
    cut: Mapped[Cut | None] = mapped_column(JSONB(none_as_null=True))
    captured_at: Mapped[datetime] = mapped_column(default=now)
    expires_at: Mapped[datetime] = mapped_column(index=True)

    @property
    def places(self) -> list[int]:
        """Where in the page each record that is kept stood."""
        if self.cut is None:
            return [*range(self.record_count)]
        return [*range(self.cut["first"]), *self.cut["later"]]

    @property
    def missing_count(self) -> int:
        return self.record_count - self.cut["first"] - len(self.cut["later"]) if self.cut else 0
