"""The tables of the change log, and of the past.

Changes are ordered by commit, across a workspace. The past is ordered by feed position, within a
collection. A batch ties the two together.
"""

from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import BigInteger, ForeignKey, Index, Text, text
from sqlalchemy.dialects.postgresql import ARRAY, JSON
from sqlalchemy.orm import Mapped, mapped_column

from app.core.database import Model
from app.mirror.models import ExactText


class LogHead(Model):
    """A workspace has one from its first commit on. See `batches.py` for who raises it."""

    __tablename__ = "change_log"

    workspace_id: Mapped[UUID] = mapped_column(ForeignKey("workspace.id"), primary_key=True)
    # The last commit, and its time. Both only rise.
    number: Mapped[int] = mapped_column(BigInteger)
    made_at: Mapped[datetime]
    # The last commit of which retention has deleted anything, and its time.
    purged_to: Mapped[int] = mapped_column(BigInteger, server_default="0")
    purged_until: Mapped[datetime | None]


class Batch(Model):
    """One write. It holds nothing of a record, and outlasts its collection, as cursors need it."""

    __tablename__ = "change_batch"
    __table_args__ = (
        Index(None, "workspace_id", "number"),
        Index(None, "made_at"),
        Index(None, "collection_id", "made_at", "position_before"),
        Index(None, "collection_id", "last_position"),
    )

    id: Mapped[UUID] = mapped_column(primary_key=True)
    workspace_id: Mapped[UUID]
    # Those of its commit, which may have several batches. Null until then.
    number: Mapped[int | None] = mapped_column(BigInteger)
    made_at: Mapped[datetime | None]
    # The feed positions that it took. All three are null if it wrote no resource.
    collection_id: Mapped[UUID | None]
    position_before: Mapped[int | None] = mapped_column(BigInteger)
    last_position: Mapped[int | None] = mapped_column(BigInteger)
    # Those of its changes, so that a reader can skip it.
    types: Mapped[list[str]] = mapped_column(ARRAY(Text))
    # Whether it made resources that have no change of their own, as a first load does.
    is_loading: Mapped[bool]
    source: Mapped[str]
    source_id: Mapped[str | None]


class Change(Model):
    """One thing that happened. That of a membership belongs to its group."""

    __tablename__ = "change"
    __table_args__ = (
        Index(None, "collection_id", "external_id", "batch_id", "ordinal"),
        Index(None, "member_id", "collection_id", postgresql_where=text("member_id IS NOT NULL")),
    )

    batch_id: Mapped[UUID] = mapped_column(primary_key=True)
    # Orders the changes of one commit.
    ordinal: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    workspace_id: Mapped[UUID]
    collection_id: Mapped[UUID]
    type: Mapped[str]
    resource_id: Mapped[UUID | None]
    external_id: Mapped[str] = mapped_column(ExactText)
    display_name: Mapped[str]
    # The `until_seq` of the version that it ended, which says what differs.
    seq: Mapped[int | None] = mapped_column(BigInteger)
    # As in `Membership`, but an id that is listed as both has two changes.
    member_id: Mapped[str | None] = mapped_column(ExactText)
    member_type: Mapped[str | None]


class FormerVersion(Model):
    """A resource as it was until a write. It began with the version before it, or its creation."""

    __tablename__ = "former_version"
    __table_args__ = (
        Index(
            "former_version_identity_idx",
            *("connector_id", "resource_type", "external_id", "until_seq"),
        ),
        Index(None, "collection_id", "until_seq"),
    )

    resource_id: Mapped[UUID] = mapped_column(primary_key=True)
    # The feed position of the write that ended it.
    until_seq: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    workspace_id: Mapped[UUID]
    connector_id: Mapped[UUID]
    collection_id: Mapped[UUID]
    # As in `Resource`.
    serial: Mapped[int] = mapped_column(BigInteger)
    created_at: Mapped[datetime]
    updated_at: Mapped[datetime]
    stale_since: Mapped[datetime | None]
    resource_type: Mapped[str] = mapped_column(ExactText)
    external_id: Mapped[str] = mapped_column(ExactText)
    display_name: Mapped[str]
    email: Mapped[str | None]
    lists_members: Mapped[bool]
    is_inactive: Mapped[bool]
    # What that write changed; see `differences.py`. Undoing it gives the attributes and the
    # profile, so a version costs what changed and not what the record holds.
    changes: Mapped[list[Any]] = mapped_column(JSON)


class FormerMembership(Model):
    """A `Membership` that has been removed."""

    __tablename__ = "former_membership"
    __table_args__ = (
        Index(None, "member_id", "connector_id"),
        Index(None, "collection_id", "until_seq"),
    )

    group_id: Mapped[str] = mapped_column(ExactText, primary_key=True)
    connector_id: Mapped[UUID] = mapped_column(primary_key=True)
    stated_by_group: Mapped[bool] = mapped_column(primary_key=True)
    member_id: Mapped[str] = mapped_column(ExactText, primary_key=True)
    # The last feed position of the batch that removed it, and of the one that added it.
    until_seq: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    since_seq: Mapped[int] = mapped_column(BigInteger)
    member_type: Mapped[str | None]
    workspace_id: Mapped[UUID]
    collection_id: Mapped[UUID]
