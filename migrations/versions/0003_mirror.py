"""Collections and their resources, memberships, history and tombstones."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.execute("CREATE EXTENSION IF NOT EXISTS pg_trgm")
    op.create_table(
        "collection",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("live_count", sa.BigInteger(), nullable=False),
        sa.Column("stale_count", sa.BigInteger(), nullable=False),
        sa.Column("feed_position", sa.BigInteger(), nullable=False),
        sa.Column("feed_epoch", sa.Integer(), nullable=False),
        sa.Column("tombstones_purged_to", sa.BigInteger(), nullable=False),
        sa.Column("history_purged_to", sa.BigInteger(), nullable=False),
        sa.Column("membership_position", sa.BigInteger(), nullable=False),
        sa.Column("last_complete_pass_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("last_complete_pass_by", sa.Text(), nullable=True),
        sa.Column("last_success_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("last_job", postgresql.JSONB(none_as_null=True), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["connector_id"],
            ["connector.id"],
            name=op.f("collection_connector_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("collection_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("collection_pkey")),
        sa.UniqueConstraint(
            "connector_id", "resource_type", name=op.f("collection_connector_id_resource_type_key")
        ),
    )
    op.create_table(
        "connector_resource",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("seq", sa.BigInteger(), nullable=False),
        sa.Column("observed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("confirmed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("updated_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("stale_since", sa.DateTime(timezone=True), nullable=True),
        sa.Column("resource_type", sa.Text(collation="C"), nullable=False),
        sa.Column("external_id", sa.Text(collation="C"), nullable=False),
        sa.Column("display_name", sa.Text(), nullable=False),
        sa.Column("email", sa.Text(), nullable=True),
        sa.Column("sync_hash", sa.LargeBinary(), nullable=False),
        sa.Column("absence", sa.Text(), nullable=True),
        sa.Column("lists_members", sa.Boolean(), nullable=False),
        sa.Column("created_by_source", sa.Text(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=True),
        sa.Column("attributes", postgresql.JSON(), nullable=False),
        sa.CheckConstraint(
            "absence IN ('held', 'leaving', 'unseen')", name=op.f("connector_resource_absence")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("connector_resource_pkey")),
        sa.UniqueConstraint(
            "connector_id", "resource_type", "external_id", name="connector_resource_identity_key"
        ),
    )
    op.create_index(
        op.f("connector_resource_absence_collection_id_idx"),
        "connector_resource",
        ["absence", "collection_id"],
        postgresql_where=sa.text("absence IS NOT NULL"),
    )
    op.create_index(
        op.f("connector_resource_collection_id_seq_idx"),
        "connector_resource",
        ["collection_id", "seq"],
    )
    op.create_index(
        op.f("connector_resource_stale_since_idx"),
        "connector_resource",
        ["stale_since"],
        postgresql_where=sa.text("stale_since IS NOT NULL"),
    )
    op.create_table(
        "resource_search",
        sa.Column("resource_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("stale", sa.Boolean(), nullable=False),
        sa.Column("sort_key", sa.Text(collation="C"), nullable=False),
        sa.Column("haystack", sa.Text(collation="C"), nullable=False),
        sa.PrimaryKeyConstraint("resource_id", name=op.f("resource_search_pkey")),
    )
    op.create_index(
        op.f("resource_search_collection_id_sort_key_resource_id_idx"),
        "resource_search",
        ["collection_id", "sort_key", "resource_id"],
        postgresql_include=["stale"],
    )
    op.create_index(
        op.f("resource_search_haystack_idx"),
        "resource_search",
        ["haystack"],
        postgresql_using="gin",
        postgresql_ops={"haystack": "gin_trgm_ops"},
        postgresql_with={"gin_pending_list_limit": 16384},
    )
    op.create_table(
        "membership",
        sa.Column("group_id", sa.Text(collation="C"), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("stated_by_group", sa.Boolean(), nullable=False),
        sa.Column("member_id", sa.Text(collation="C"), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.PrimaryKeyConstraint(
            "group_id", "connector_id", "stated_by_group", "member_id", name=op.f("membership_pkey")
        ),
    )
    op.create_index(
        op.f("membership_member_id_connector_id_idx"), "membership", ["member_id", "connector_id"]
    )
    op.create_table(
        "resource_history",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("seq", sa.BigInteger(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("resource_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", sa.Text(), nullable=False),
        sa.Column("display_name", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("source_id", sa.Text(), nullable=True),
        sa.Column("changes", postgresql.JSON(), nullable=False),
        sa.Column("occurred_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("collection_id", "seq", name=op.f("resource_history_pkey")),
    )
    op.create_index(op.f("resource_history_occurred_at_idx"), "resource_history", ["occurred_at"])
    op.create_index(op.f("resource_history_resource_id_idx"), "resource_history", ["resource_id"])
    op.create_table(
        "resource_tombstone",
        sa.Column("resource_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", sa.Text(collation="C"), nullable=False),
        sa.Column("seq", sa.BigInteger(), nullable=True),
        sa.Column("attributes", postgresql.JSON(), nullable=True),
        sa.Column("observed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("deleted_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("resource_id", name=op.f("resource_tombstone_pkey")),
    )
    op.create_index(
        op.f("resource_tombstone_collection_id_seq_idx"),
        "resource_tombstone",
        ["collection_id", "seq"],
        postgresql_where=sa.text("seq IS NOT NULL"),
    )
    op.create_index(op.f("resource_tombstone_deleted_at_idx"), "resource_tombstone", ["deleted_at"])
    op.create_index(
        op.f("resource_tombstone_external_id_collection_id_idx"),
        "resource_tombstone",
        ["external_id", "collection_id"],
    )
    op.create_table(
        "listing_page",
        sa.Column("listing_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("observed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("seen", postgresql.ARRAY(sa.BigInteger()), nullable=False),
        sa.Column("dropped", postgresql.ARRAY(sa.BigInteger()), nullable=False),
        sa.PrimaryKeyConstraint("listing_id", "number", name=op.f("listing_page_pkey")),
    )
    # Compressing these short-lived arrays would take a tenth of an unchanged run's database time.
    op.execute("ALTER TABLE listing_page ALTER seen SET STORAGE EXTERNAL")
    for table in (
        "collection",
        "connector_resource",
        "membership",
        "resource_history",
        "resource_tombstone",
        "listing_page",
    ):
        op.execute(f"CALL syncstead_isolate('{table}')")
