from datetime import datetime
from uuid import UUID

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from app.core.clock import now
from app.core.database import Model


class CapturedPage(Model):
    __tablename__ = "captured_page"

    run_id: Mapped[UUID] = mapped_column(
        ForeignKey("sync_run.id", ondelete="CASCADE"), primary_key=True
    )
    number: Mapped[int] = mapped_column(primary_key=True)
    workspace_id: Mapped[UUID]
    record_count: Mapped[int]
    size_bytes: Mapped[int]
    compressed: Mapped[bytes] = mapped_column(deferred=True)
    captured_at: Mapped[datetime] = mapped_column(default=now)
    expires_at: Mapped[datetime] = mapped_column(index=True)
