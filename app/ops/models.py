from datetime import datetime
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from app.core.database import Model


class LiveProcess(Model):
    __tablename__ = "live_process"

    name: Mapped[str] = mapped_column(primary_key=True)
    # `scheduler`, or the queue that a worker serves.
    role: Mapped[str]
    alive_until: Mapped[datetime]


class CleanupResult(Model):
    """The last success of one clean-up task."""

    __tablename__ = "cleanup_result"

    task: Mapped[str] = mapped_column(primary_key=True)
    succeeded_at: Mapped[datetime]
    duration_seconds: Mapped[float]
    rows_deleted: Mapped[int] = mapped_column(BigInteger)


class RunTotal(Model):
    """Sums over a collection's ended runs, which outlast the runs. A trigger adds to them."""

    __tablename__ = "run_total"

    collection_id: Mapped[UUID] = mapped_column(
        ForeignKey("collection.id", ondelete="CASCADE"), primary_key=True
    )
    # A status, to count the runs that ended so; or one of the successful runs' stats.
    name: Mapped[str] = mapped_column(primary_key=True)
    workspace_id: Mapped[UUID]
    total: Mapped[int] = mapped_column(BigInteger)
