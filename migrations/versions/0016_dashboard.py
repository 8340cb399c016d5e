"""Receipts of forms, causes of failures, what previews try, briefings, and the audit filters."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.add_column("sync_run", sa.Column("error_cause", sa.Text()))
    op.add_column("sync_run", sa.Column("tried", JSONB()))
    op.add_column("sync_run", sa.Column("knock_on", JSONB()))
    op.add_column(
        "alert_destination",
        sa.Column("unbriefed_events", sa.ARRAY(sa.Text()), nullable=False, server_default="{}"),
    )
    for name, columns, condition in (
        ("audit_log_without_runs", ["workspace_id", "created_at"], "run_id IS NULL"),
        ("audit_log_by_person", ["initiator", "workspace_id"], "initiator IS NOT NULL"),
    ):
        op.create_index(name, "audit_log", columns, postgresql_where=sa.text(condition))

    op.create_table(
        "form_receipt",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("answer", sa.LargeBinary()),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("form_receipt_pkey")),
    )
    op.execute("CALL syncstead_isolate('form_receipt')")
