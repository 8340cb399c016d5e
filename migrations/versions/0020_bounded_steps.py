"""Work that is stored and then done in steps: webhooks that wait, holds, and deletions."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0020"
down_revision = "0019"

INSTANT = sa.DateTime(timezone=True)
CLOCK = sa.text("clock_timestamp()")


def upgrade() -> None:
    op.add_column("collection", sa.Column("last_event_at", INSTANT))
    op.add_column(
        "held_change", sa.Column("changed_at", INSTANT, nullable=False, server_default=CLOCK)
    )
    op.create_table(
        "waiting_event",
        sa.Column("id", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("delivery_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", sa.Text(), nullable=False),
        sa.Column("event", sa.LargeBinary(), nullable=False),
        sa.Column("rejection", sa.Text()),
        sa.Column("note", sa.Text()),
        sa.Column("arrived_at", INSTANT, nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("waiting_event_pkey")),
        _belongs("waiting_event", "workspace"),
        _belongs("waiting_event", "connector"),
    )
    op.create_table(
        "guard_step",
        sa.Column("id", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("initiator", sa.Text()),
        sa.Column("details", JSONB()),
        sa.Column("resource_ids", sa.ARRAY(sa.Uuid())),
        sa.Column("flags", sa.ARRAY(sa.Text())),
        sa.Column("observed_at", sa.ARRAY(INSTANT)),
        sa.Column("made_at", INSTANT, nullable=False, server_default=CLOCK),
        sa.PrimaryKeyConstraint("id", name=op.f("guard_step_pkey")),
        _belongs("guard_step", "workspace"),
        _belongs("guard_step", "collection"),
    )
    op.create_table(
        "deletion",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid()),
        sa.Column("removed_ids", sa.ARRAY(sa.Uuid())),
        sa.PrimaryKeyConstraint("id", name=op.f("deletion_pkey")),
        _belongs("deletion", "workspace"),
    )
    for table in ("waiting_event", "guard_step"):
        op.create_index(f"{table}_collection_id_id_idx", table, ["collection_id", "id"])
    for table in ("waiting_event", "guard_step", "deletion"):
        op.execute(f"CALL syncstead_isolate('{table}')")


def _belongs(table: str, owner: str) -> sa.ForeignKeyConstraint:
    name = op.f(f"{table}_{owner}_id_fkey")
    ondelete = None if owner == "workspace" else "CASCADE"
    return sa.ForeignKeyConstraint([f"{owner}_id"], [f"{owner}.id"], name=name, ondelete=ondelete)
