from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from sqlalchemy import CheckConstraint, ForeignKey, Index, Text, text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import Mapped, mapped_column, relationship

from app.core.clock import now
from app.core.database import HasId, Model, current_workspace_id

# How long a repeat of a form gets the first answer, and how long it is known for a repeat.
ANSWER_LIFETIME = timedelta(minutes=10)
RECEIPT_LIFETIME = timedelta(days=30)


class Workspace(HasId, Model):
    __tablename__ = "workspace"

    slug: Mapped[str] = mapped_column(unique=True)
    name: Mapped[str]
    suspended_at: Mapped[datetime | None]
    created_at: Mapped[datetime] = mapped_column(default=now)


class InWorkspace:
    """A row that belongs to a workspace; by default, to the current scope's."""

    workspace_id: Mapped[UUID] = mapped_column(
        ForeignKey("workspace.id"), default=current_workspace_id
    )


class User(HasId, Model):
    __tablename__ = "user_account"

    # Always lower case.
    email: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]
    # Part of every login cookie, so that raising it ends the user's logins.
    login_epoch: Mapped[int] = mapped_column(default=0)
    created_at: Mapped[datetime] = mapped_column(default=now)


class Member(Model):
    __tablename__ = "workspace_member"
    __table_args__ = (CheckConstraint("role IN ('viewer', 'operator', 'admin')", "role"),)

    workspace_id: Mapped[UUID] = mapped_column(ForeignKey("workspace.id"), primary_key=True)
    user_id: Mapped[UUID] = mapped_column(
        ForeignKey("user_account.id", ondelete="CASCADE"), primary_key=True, index=True
    )
    role: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)

    user: Mapped[User] = relationship()
    workspace: Mapped[Workspace] = relationship()


class Token(HasId, InWorkspace, Model):
    __tablename__ = "api_token"

    name: Mapped[str]
    token_hash: Mapped[bytes] = mapped_column(unique=True)
    # The prefix and a few characters, for people to tell tokens apart.
    hint: Mapped[str]
    scopes: Mapped[list[str]] = mapped_column(ARRAY(Text))
    connector_id: Mapped[UUID | None] = mapped_column(
        ForeignKey("connector.id", ondelete="CASCADE")
    )
    subject: Mapped[str | None]
    aggregates: Mapped[list[Any] | None]
    # What a narrow token may read. Null is everything.
    collections: Mapped[list[str] | None] = mapped_column(ARRAY(Text))
    fields: Mapped[list[str] | None] = mapped_column(ARRAY(Text))
    expires_at: Mapped[datetime | None]
    last_used_at: Mapped[datetime | None]
    revoked_at: Mapped[datetime | None]
    created_at: Mapped[datetime] = mapped_column(default=now)


class AuditEntry(HasId, InWorkspace, Model):
    """Triggers refuse every change. No foreign keys, so that it outlives what it names."""

    __tablename__ = "audit_log"
    __table_args__ = (
        Index(None, "workspace_id", "created_at"),
        Index(None, "connector_id", "created_at"),
        Index(
            "audit_log_without_runs",
            "workspace_id",
            "created_at",
            postgresql_where=text("run_id IS NULL"),
        ),
        Index(
            "audit_log_by_person",
            "initiator",
            "workspace_id",
            postgresql_where=text("initiator IS NOT NULL"),
        ),
    )

    event: Mapped[str]
    connector_id: Mapped[UUID | None]
    run_id: Mapped[UUID | None]
    initiator: Mapped[str | None]
    meta: Mapped[dict[str, Any]]
    created_at: Mapped[datetime] = mapped_column(default=now)


class FormReceipt(Model):
    """Proof that a dashboard form has acted; see `dashboard/sending/once.py`."""

    __tablename__ = "form_receipt"

    id: Mapped[bytes] = mapped_column(primary_key=True)
    workspace_id: Mapped[UUID]
    # Under a key that only a repeat of the form gives. Null until it is made, empty once dropped.
    answer: Mapped[bytes | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
