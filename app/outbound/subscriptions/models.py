from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, Identity, Index, Text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import Mapped, mapped_column

from app.accounts.models import InWorkspace
from app.connectors.webhook_secrets import secrets_in_use
from app.core.clock import now
from app.core.database import HasId, Model
from app.core.secrets import Sealed
from app.mirror.read.changes.places import Place

# Values of `Subscription.paused_because`.
BY_ADMIN = "admin"
GONE = "gone"
GAVE_UP = "gave_up"
EXPIRED = "expired"


class Progress(NamedTuple):
    """How far a subscription has got. A commit's `access.*` changes follow those in the log."""

    number: int
    ordinal: int
    # While among those: the `key` of the last that was accepted, or "" before the first.
    access_key: str | None = None

    @property
    def place(self) -> Place:
        return Place(self.number, self.ordinal)

    @property
    def first_open_commit(self) -> int:
        is_through = self.place == Place(self.number) and self.access_key is None
        return self.number + is_through


class Subscription(HasId, InWorkspace, Model):
    __tablename__ = "subscription"

    name: Mapped[str]
    host: Mapped[str]
    sealed_url: Mapped[bytes] = mapped_column(Sealed)
    sealed_secret: Mapped[bytes] = mapped_column(Sealed)
    sealed_old_secret: Mapped[bytes | None] = mapped_column(Sealed)
    old_secret_expires_at: Mapped[datetime | None]
    # See `interests.py`. Null is all.
    collections: Mapped[list[Any] | None]
    types: Mapped[list[str] | None] = mapped_column(ARRAY(Text))
    groups: Mapped[list[Any]] = mapped_column(default=list)
    created_at: Mapped[datetime] = mapped_column(default=now)

    # Its `Progress`.
    number: Mapped[int] = mapped_column(BigInteger)
    ordinal: Mapped[int] = mapped_column(BigInteger)
    access_key: Mapped[str | None]
    # These rise, so that a worker who is sending notices that its progress, or what it is about to
    # store of its requests, is out of date.
    replays: Mapped[int] = mapped_column(default=0)
    scrubs: Mapped[int] = mapped_column(default=0)

    paused_because: Mapped[str | None]
    # The earliest time of the next attempt.
    due_at: Mapped[datetime] = mapped_column(default=now)
    lease_id: Mapped[UUID | None]
    leased_until: Mapped[datetime | None]
    # The failures since a change was last accepted.
    attempts: Mapped[int] = mapped_column(default=0)
    failing_since: Mapped[datetime | None]
    last_error: Mapped[str | None]
    last_delivered_at: Mapped[datetime | None]

    @property
    def progress(self) -> Progress:
        return Progress(self.number, self.ordinal, self.access_key)

    def move_to(self, progress: Progress) -> None:
        self.number, self.ordinal, self.access_key = progress

    def forget_failures(self) -> None:
        self.attempts, self.failing_since, self.last_error, self.due_at = 0, None, None, now()

    def secrets(self) -> list[str]:
        """Raises WrongSecretKey."""
        return secrets_in_use(
            self.sealed_secret, self.sealed_old_secret, self.old_secret_expires_at
        )


class Attempt(HasId, InWorkspace, Model):
    """One request to a subscription's receiver. The API and the dashboard call it a delivery."""

    __tablename__ = "subscription_delivery"
    __table_args__ = (Index(None, "subscription_id", "number"),)

    number: Mapped[int] = mapped_column(BigInteger, Identity())
    subscription_id: Mapped[UUID] = mapped_column(ForeignKey("subscription.id", ondelete="CASCADE"))
    change_id: Mapped[UUID]
    type: Mapped[str]
    connector_id: Mapped[UUID | None]
    attempt: Mapped[int]
    sent_at: Mapped[datetime] = mapped_column(index=True)
    duration_ms: Mapped[int]
    # Both bodies are null once they might hold what is excluded or erased.
    request_body: Mapped[str | None]
    response_status: Mapped[int | None]
    response_body: Mapped[str | None]
    # Null if it was accepted.
    error: Mapped[str | None]
