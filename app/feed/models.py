from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from app.accounts.models import InWorkspace
from app.core.clock import now
from app.core.database import HasId, Model
from app.core.secrets import Sealed


class Follower(InWorkspace, Model):
    """How far a token's last pull of a collection got. No pull depends on it."""

    __tablename__ = "feed_follower"

    collection_id: Mapped[UUID] = mapped_column(
        ForeignKey("collection.id", ondelete="CASCADE"), primary_key=True
    )
    token_id: Mapped[UUID] = mapped_column(
        ForeignKey("api_token.id", ondelete="CASCADE"), primary_key=True
    )
    epoch: Mapped[int]
    position: Mapped[int] = mapped_column(BigInteger)
    pulled_at: Mapped[datetime]


class SigningKey(HasId, InWorkspace, Model):
    """Signs the workspace's licences. Only one key at a time is not retired."""

    __tablename__ = "signing_key"
    __table_args__ = (
        UniqueConstraint("workspace_id", "retired_at", postgresql_nulls_not_distinct=True),
    )

    public_jwk: Mapped[dict[str, Any]]
    # Null once it is retired.
    sealed_private_jwk: Mapped[bytes | None] = mapped_column(Sealed)
    created_at: Mapped[datetime] = mapped_column(default=now)
    retired_at: Mapped[datetime | None]
    # No licence of its own is valid after this.
    needed_until: Mapped[datetime] = mapped_column(default=now)
