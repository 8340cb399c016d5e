"""Sync configs, runs, captured pages, and the state of the background processes."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "connector_sync_config",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("enabled", sa.Boolean(), nullable=False),
        sa.Column("strategy", sa.Text(), nullable=False),
        sa.Column("cron_schedule", sa.Text(), nullable=True),
        sa.Column("full_cron_schedule", sa.Text(), nullable=True),
        sa.Column("timezone", sa.Text(), nullable=False),
        sa.Column("filter_rules", postgresql.JSONB(), nullable=False),
        sa.Column("stale_retention", sa.Text(), nullable=False),
        sa.Column("page_size", sa.Integer(), nullable=False),
        sa.Column("removal_guard", postgresql.JSONB(), nullable=True),
        sa.Column("staleness_thresholds", postgresql.JSONB(), nullable=True),
        sa.Column("payload_capture", sa.Text(), nullable=False),
        sa.Column("rules_revision", sa.Integer(), nullable=False),
        sa.Column("next_sync_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("watermark", sa.DateTime(timezone=True), nullable=True),
        sa.Column("sync_token", sa.Text(), nullable=True),
        sa.Column("watermark_basis", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("updated_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.CheckConstraint(
            "strategy IN ('full', 'incremental')", name=op.f("connector_sync_config_strategy")
        ),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("connector_sync_config_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("connector_sync_config_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("connector_sync_config_pkey")),
        sa.UniqueConstraint("collection_id", name=op.f("connector_sync_config_collection_id_key")),
        sa.UniqueConstraint(
            "connector_id",
            "resource_type",
            name=op.f("connector_sync_config_connector_id_resource_type_key"),
        ),
    )
    op.create_table(
        "sync_run",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("preview", sa.Boolean(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("strategy", sa.Text(), nullable=False),
        sa.Column("trigger", sa.Text(), nullable=False),
        sa.Column("initiator", sa.Text(), nullable=True),
        sa.Column("attempt", sa.Integer(), nullable=False),
        sa.Column("first_attempt_id", sa.Uuid(), nullable=True),
        sa.Column("queued_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("ended_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("lease_holder", sa.Text(), nullable=True),
        sa.Column("lease_expires_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("start_position", sa.BigInteger(), nullable=True),
        sa.Column("checkpoint", postgresql.JSONB(), nullable=True),
        sa.Column("stats", postgresql.JSONB(), nullable=False),
        sa.Column("total_estimate", sa.BigInteger(), nullable=True),
        sa.Column("rate_limited_until", sa.DateTime(timezone=True), nullable=True),
        sa.Column("rejections", postgresql.JSONB(), nullable=False),
        sa.Column("note", sa.Text(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("error_code", sa.Text(), nullable=True),
        sa.Column("final", sa.Boolean(), nullable=False),
        sa.Column("filter_rules", postgresql.JSONB(), nullable=True),
        sa.Column("samples", postgresql.JSONB(), nullable=True),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.CheckConstraint(
            "(status = 'error') = (error IS NOT NULL)", name=op.f("sync_run_error_has_message")
        ),
        sa.CheckConstraint(
            "(status = 'running') = (lease_holder IS NOT NULL AND lease_expires_at IS NOT NULL)",
            name=op.f("sync_run_lease_while_running"),
        ),
        sa.CheckConstraint(
            "CASE status"
            " WHEN 'queued' THEN started_at IS NULL AND ended_at IS NULL"
            " WHEN 'running' THEN started_at IS NOT NULL AND ended_at IS NULL"
            " WHEN 'success' THEN started_at IS NOT NULL AND ended_at IS NOT NULL"
            " WHEN 'error' THEN started_at IS NOT NULL AND ended_at IS NOT NULL"
            " WHEN 'cancelled' THEN ended_at IS NOT NULL"
            " ELSE false END",
            name=op.f("sync_run_status_fits_timestamps"),
        ),
        sa.CheckConstraint("strategy IN ('full', 'incremental')", name=op.f("sync_run_strategy")),
        sa.CheckConstraint(
            "trigger IN ('manual', 'schedule', 'webhook', 'connect', 'retry')",
            name=op.f("sync_run_trigger"),
        ),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("sync_run_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("sync_run_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("sync_run_pkey")),
    )
    op.create_index(
        op.f("sync_run_collection_id_queued_at_idx"), "sync_run", ["collection_id", "queued_at"]
    )
    op.create_index(op.f("sync_run_ended_at_idx"), "sync_run", ["ended_at"])
    op.create_index(
        "sync_run_one_queued_per_collection",
        "sync_run",
        ["collection_id"],
        unique=True,
        postgresql_where=sa.text("status = 'queued' AND NOT preview"),
    )
    op.create_index(
        "sync_run_one_running_per_connector",
        "sync_run",
        ["connector_id"],
        unique=True,
        postgresql_where=sa.text("status = 'running' AND NOT preview"),
    )
    op.create_index(
        op.f("sync_run_status_idx"),
        "sync_run",
        ["status"],
        postgresql_where=sa.text("status IN ('queued', 'running')"),
    )
    op.create_table(
        "captured_page",
        sa.Column("run_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("record_count", sa.Integer(), nullable=False),
        sa.Column("size_bytes", sa.Integer(), nullable=False),
        sa.Column("compressed", sa.LargeBinary(), nullable=False),
        sa.Column("captured_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(
            ["run_id"], ["sync_run.id"], name=op.f("captured_page_run_id_fkey"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("run_id", "number", name=op.f("captured_page_pkey")),
    )
    op.create_index(op.f("captured_page_expires_at_idx"), "captured_page", ["expires_at"])
    op.create_table(
        "live_process",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("alive_until", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("live_process_pkey")),
    )
    op.create_table(
        "cleanup_result",
        sa.Column("task", sa.Text(), nullable=False),
        sa.Column("succeeded_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("duration_seconds", sa.Double(), nullable=False),
        sa.Column("rows_deleted", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("task", name=op.f("cleanup_result_pkey")),
    )
    for table in ("connector_sync_config", "sync_run", "captured_page"):
        op.execute(f"CALL syncstead_isolate('{table}')")
