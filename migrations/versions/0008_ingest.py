"""Push jobs with their outbox and snapshots, webhook deliveries, and uploads."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0008"
down_revision = "0007"

TABLES = (
    "push_source",
    "push_job",
    "push_outbox",
    "push_snapshot",
    "webhook_delivery",
    "webhook_refetch",
    "upload_columns",
    "upload_draft",
    "upload_draft_chunk",
)


def upgrade() -> None:
    op.create_table(
        "push_source",
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("last_accepted_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("last_handshake_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("last_heartbeat_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("module_version", sa.Text(), nullable=True),
        sa.Column("platform", sa.Text(), nullable=True),
        sa.Column("diagnostics", postgresql.JSONB(), nullable=True),
        sa.Column("diagnostics_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["connector_id"],
            ["connector.id"],
            name=op.f("push_source_connector_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("push_source_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("connector_id", name=op.f("push_source_pkey")),
    )
    op.create_table(
        "push_job",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("initiator", sa.Text(), nullable=True),
        sa.Column("file_name", sa.Text(), nullable=True),
        sa.Column("idempotency_key", sa.Text(), nullable=True),
        sa.Column("request_digest", sa.LargeBinary(), nullable=True),
        sa.Column("snapshot_name", sa.Text(), nullable=True),
        sa.Column("final", sa.Boolean(), nullable=False),
        sa.Column("total_items", sa.BigInteger(), nullable=True),
        sa.Column("listed_digest", sa.LargeBinary(), nullable=True),
        sa.Column("total", sa.Integer(), nullable=False),
        sa.Column("succeeded", sa.Integer(), nullable=False),
        sa.Column("failed", sa.Integer(), nullable=False),
        sa.Column("errors", postgresql.JSONB(), nullable=False),
        sa.Column("stats", postgresql.JSONB(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("warning", sa.Text(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("retry_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("accepted_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("ended_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.CheckConstraint(
            "(ended_at IS NULL) = (status IN ('queued', 'running'))", name=op.f("push_job_ended_at")
        ),
        sa.CheckConstraint(
            "status IN ('queued', 'running', 'success', 'error')", name=op.f("push_job_status")
        ),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("push_job_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("push_job_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("push_job_pkey")),
        sa.UniqueConstraint(
            "connector_id", "accepted_at", name=op.f("push_job_connector_id_accepted_at_key")
        ),
        sa.UniqueConstraint(
            "idempotency_key",
            "connector_id",
            name=op.f("push_job_idempotency_key_connector_id_key"),
        ),
    )
    op.create_index(
        op.f("push_job_accepted_at_connector_id_idx"),
        "push_job",
        ["accepted_at", "connector_id"],
        postgresql_where=sa.text("ended_at IS NULL"),
    )
    op.create_index(op.f("push_job_collection_id_idx"), "push_job", ["collection_id"])
    op.create_index(
        op.f("push_job_ended_at_idx"),
        "push_job",
        ["ended_at"],
        postgresql_where=sa.text("ended_at IS NOT NULL"),
    )
    op.create_table(
        "push_outbox",
        sa.Column("job_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["job_id"], ["push_job.id"], name=op.f("push_outbox_job_id_fkey"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("push_outbox_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("job_id", "number", name=op.f("push_outbox_pkey")),
    )
    op.create_table(
        "push_snapshot",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("listing", postgresql.JSONB(), nullable=False),
        sa.Column("filter_rules", postgresql.JSONB(), nullable=False),
        sa.Column("rules_changed", sa.Boolean(), nullable=False),
        sa.Column("truncated", sa.Boolean(), nullable=False),
        sa.Column("judged", sa.Boolean(), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("extended_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("push_snapshot_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("push_snapshot_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("push_snapshot_pkey")),
        sa.UniqueConstraint(
            "connector_id",
            "name",
            "collection_id",
            name=op.f("push_snapshot_connector_id_name_collection_id_key"),
        ),
    )
    op.create_table(
        "webhook_delivery",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("webhook_id", sa.Text(), nullable=True),
        sa.Column("id_digest", sa.LargeBinary(), nullable=True),
        sa.Column("action", sa.Text(), nullable=True),
        sa.Column("resource_type", sa.Text(), nullable=True),
        sa.Column("external_id", sa.Text(), nullable=True),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("status", sa.Integer(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("received_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["connector_id"],
            ["connector.id"],
            name=op.f("webhook_delivery_connector_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("webhook_delivery_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("webhook_delivery_pkey")),
        sa.UniqueConstraint(
            "id_digest", "connector_id", name=op.f("webhook_delivery_id_digest_connector_id_key")
        ),
    )
    op.create_index(
        op.f("webhook_delivery_connector_id_received_at_idx"),
        "webhook_delivery",
        ["connector_id", "received_at"],
    )
    op.create_index(
        op.f("webhook_delivery_outcome_connector_id_idx"),
        "webhook_delivery",
        ["outcome", "connector_id"],
        postgresql_where=sa.text("id_digest IS NULL"),
    )
    op.create_index(op.f("webhook_delivery_received_at_idx"), "webhook_delivery", ["received_at"])
    op.create_table(
        "webhook_refetch",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", sa.Text(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("delivery_id", sa.Uuid(), nullable=False),
        sa.Column("requested_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("webhook_refetch_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("webhook_refetch_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("collection_id", "external_id", name=op.f("webhook_refetch_pkey")),
    )
    op.create_index(
        op.f("webhook_refetch_connector_id_due_at_idx"),
        "webhook_refetch",
        ["connector_id", "due_at"],
    )
    op.create_table(
        "upload_columns",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("mapping", postgresql.JSONB(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("upload_columns_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("upload_columns_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("collection_id", name=op.f("upload_columns_pkey")),
    )
    op.create_table(
        "upload_draft",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("file_name", sa.Text(), nullable=False),
        sa.Column("initiator", sa.Text(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["connector_id"],
            ["connector.id"],
            name=op.f("upload_draft_connector_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("upload_draft_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("upload_draft_pkey")),
    )
    op.create_table(
        "upload_draft_chunk",
        sa.Column("draft_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["draft_id"],
            ["upload_draft.id"],
            name=op.f("upload_draft_chunk_draft_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("upload_draft_chunk_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("draft_id", "number", name=op.f("upload_draft_chunk_pkey")),
    )
    for table in TABLES:
        op.execute(f"CALL syncstead_isolate('{table}')")
    # Their content is compressed already.
    for table in ("push_outbox", "upload_draft_chunk"):
        op.execute(f"ALTER TABLE {table} ALTER content SET STORAGE EXTERNAL")
