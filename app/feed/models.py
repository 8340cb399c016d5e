from datetime import datetime
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from app.accounts.models import InWorkspace
from app.core.database import Model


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
