"""Alerts, and the totals of runs that metrics are read from."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0006"
down_revision = "0005"

# A retry carries on its earlier attempts' stats, so only a success adds them.
COUNT_RUNS = """
CREATE FUNCTION syncstead_count_run() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO run_total (collection_id, name, workspace_id, total)
    SELECT NEW.collection_id, name, NEW.workspace_id, amount
    FROM (
        SELECT NEW.status AS name, 1::bigint AS amount
        UNION ALL
        SELECT key, value::bigint FROM jsonb_each(NEW.stats)
        WHERE NEW.status = 'success' AND jsonb_typeof(value) = 'number'
    ) amounts
    ON CONFLICT (collection_id, name) DO UPDATE SET total = run_total.total + excluded.total;
    RETURN NULL;
END $$;

CREATE TRIGGER count_run AFTER UPDATE OF status ON sync_run FOR EACH ROW
WHEN (OLD.ended_at IS NULL AND NEW.ended_at IS NOT NULL AND NOT NEW.preview)
EXECUTE FUNCTION syncstead_count_run();
"""


def upgrade() -> None:
    op.create_table(
        "alert_destination",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("sealed_url", sa.LargeBinary(), nullable=False),
        sa.Column("sealed_signing_secret", sa.LargeBinary(), nullable=True),
        sa.Column("events", postgresql.ARRAY(sa.Text()), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.CheckConstraint("kind IN ('webhook', 'slack')", name=op.f("alert_destination_kind")),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("alert_destination_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("alert_destination_pkey")),
    )
    op.create_table(
        "alert_delivery",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("destination_id", sa.Uuid(), nullable=False),
        sa.Column("event", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("data", postgresql.JSONB(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("last_attempt_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.CheckConstraint(
            "(status = 'pending') = (due_at IS NOT NULL)",
            name=op.f("alert_delivery_due_while_pending"),
        ),
        sa.CheckConstraint(
            "status IN ('pending', 'delivered', 'failed')", name=op.f("alert_delivery_status")
        ),
        sa.ForeignKeyConstraint(
            ["destination_id"],
            ["alert_destination.id"],
            name=op.f("alert_delivery_destination_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("alert_delivery_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("alert_delivery_pkey")),
    )
    op.create_index(
        op.f("alert_delivery_destination_id_number_idx"),
        "alert_delivery",
        ["destination_id", "number"],
    )
    op.create_index(
        op.f("alert_delivery_due_at_idx"),
        "alert_delivery",
        ["due_at"],
        postgresql_where=sa.text("status = 'pending'"),
    )
    op.create_table(
        "alert_state",
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("failed_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("level", sa.Text(), nullable=False),
        sa.Column("last_success_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("holding", sa.Boolean(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["connector_id"],
            ["connector.id"],
            name=op.f("alert_state_connector_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("alert_state_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("connector_id", "resource_type", name=op.f("alert_state_pkey")),
    )
    op.create_table(
        "run_total",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("total", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("run_total_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("collection_id", "name", name=op.f("run_total_pkey")),
    )
    for table in ("alert_destination", "alert_delivery", "alert_state", "run_total"):
        op.execute(f"CALL syncstead_isolate('{table}')")
    op.execute(COUNT_RUNS)
