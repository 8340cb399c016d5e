"""The deployment's own state. None of it is a workspace's data."""

from datetime import datetime

from sqlalchemy import BigInteger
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
