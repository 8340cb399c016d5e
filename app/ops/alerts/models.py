from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import BigInteger, CheckConstraint, ForeignKey, Identity, Index, Text, text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import Mapped, mapped_column, relationship

from app.accounts.models import InWorkspace
from app.core.clock import now
from app.core.database import HasId, Model
from app.core.secrets import Sealed

WEBHOOK = "webhook"
SLACK = "slack"

PENDING = "pending"
DELIVERED = "delivered"
FAILED = "failed"


class Destination(HasId, InWorkspace, Model):
    __tablename__ = "alert_destination"
    __table_args__ = (CheckConstraint(f"kind IN ('{WEBHOOK}', '{SLACK}')", "kind"),)

    name: Mapped[str]
    kind: Mapped[str]
    host: Mapped[str]
    sealed_url: Mapped[bytes] = mapped_column(Sealed)
    sealed_signing_secret: Mapped[bytes | None] = mapped_column(Sealed)
    events: Mapped[list[str]] = mapped_column(ARRAY(Text))
    # Those that it has just begun to hear, and so has yet to be told how things stand.
    unbriefed_events: Mapped[list[str]] = mapped_column(ARRAY(Text), server_default="{}")
    # When it answered 410. It gets nothing then, until it has a new address or passes a test.
    gone_at: Mapped[datetime | None]
    created_at: Mapped[datetime] = mapped_column(default=now)


class Delivery(HasId, InWorkspace, Model):
    """One alert on its way to one destination."""

    __tablename__ = "alert_delivery"
    __table_args__ = (
        Index(None, "destination_id", "number"),
        Index(None, "due_at", postgresql_where=text(f"status = '{PENDING}'")),
        CheckConstraint(f"status IN ('{PENDING}', '{DELIVERED}', '{FAILED}')", "status"),
        CheckConstraint(f"(status = '{PENDING}') = (due_at IS NOT NULL)", "due_while_pending"),
    )

    # The order in which a destination gets them.
    number: Mapped[int] = mapped_column(BigInteger, Identity())
    destination_id: Mapped[UUID] = mapped_column(
        ForeignKey("alert_destination.id", ondelete="CASCADE")
    )
    event: Mapped[str]
    message: Mapped[str]
    data: Mapped[dict[str, Any]]
    status: Mapped[str] = mapped_column(default=PENDING)
    attempts: Mapped[int] = mapped_column(default=0)
    due_at: Mapped[datetime | None]
    last_attempt_at: Mapped[datetime | None]
    error: Mapped[str | None]
    created_at: Mapped[datetime] = mapped_column(default=now)

    destination: Mapped[Destination] = relationship()


class Announced(InWorkspace, Model):
    """What the workspace was last told of a collection."""

    __tablename__ = "alert_state"

    connector_id: Mapped[UUID] = mapped_column(
        ForeignKey("connector.id", ondelete="CASCADE"), primary_key=True
    )
    # Empty for a push connector as a whole, which has no collection until it first pushes.
    resource_type: Mapped[str] = mapped_column(primary_key=True)
    failed_at: Mapped[datetime | None]
    level: Mapped[str]
    last_success_at: Mapped[datetime | None]
    holding: Mapped[bool]
    # By code.
    warnings: Mapped[list[str]] = mapped_column(ARRAY(Text), server_default="{}")


class AnnouncedFailure(InWorkspace, Model):
    """A subscription's problem that the workspace has been told of."""

    __tablename__ = "subscription_alert_state"

    # No foreign key, so that deleting a subscription cannot fail a round of announcements.
    subscription_id: Mapped[UUID] = mapped_column(primary_key=True)
    code: Mapped[str]
