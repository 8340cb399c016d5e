"""Runs that wait without a worker, and what they keep meanwhile."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    op.add_column("sync_run", sa.Column("turn_began_at", sa.DateTime(timezone=True)))
    op.add_column(
        "sync_run", sa.Column("gave_way", sa.Boolean(), nullable=False, server_default="false")
    )
    op.add_column("sync_run", sa.Column("spent", JSONB()))
    op.create_index(
        "sync_run_last_turn_of_workspace",
        "sync_run",
        ["workspace_id", "turn_began_at"],
        postgresql_where=sa.text("turn_began_at IS NOT NULL"),
    )

    op.create_table(
        "kept_work",
        sa.Column("run_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("encrypted", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["run_id"], ["sync_run.id"], name=op.f("kept_work_run_id_fkey"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("kept_work_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("run_id", name=op.f("kept_work_pkey")),
    )
    op.execute("CALL syncstead_isolate('kept_work')")
