"""Warnings, what a listing needs in order to raise them, and the marks of the feed."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    for table, name, kind, empty in (
        ("collection", "warnings", JSONB(), "{}"),
        ("collection", "nobodys_records", sa.Integer(), "0"),
        ("sync_run", "warnings", JSONB(), "[]"),
        ("push_job", "warnings", JSONB(), "[]"),
        ("alert_state", "warnings", ARRAY(sa.Text()), "{}"),
        ("listing_page", "others", ARRAY(sa.BigInteger()), "{}"),
        ("listing_page", "likenesses", ARRAY(sa.Text()), "{}"),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=empty))
    op.add_column("collection", sa.Column("listed_until", sa.DateTime(timezone=True)))
    op.add_column("connector_resource", sa.Column("checked_at", sa.DateTime(timezone=True)))
    op.execute(
        "ALTER TABLE connector_resource DROP CONSTRAINT connector_resource_absence,"
        " ADD CONSTRAINT connector_resource_absence"
        " CHECK (absence IN ('held', 'leaving', 'unseen', 'unlisted', 'rejected'))"
    )

    op.create_table(
        "left_out_group",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", sa.Text(collation="C"), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.PrimaryKeyConstraint("collection_id", "external_id", name=op.f("left_out_group_pkey")),
    )
    op.execute("CALL syncstead_isolate('left_out_group')")

    op.create_table(
        "feed_mark",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("mark", sa.BigInteger(), nullable=False),
        sa.Column("made_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("collection_id", "position", name=op.f("feed_mark_pkey")),
    )
    op.create_index(op.f("feed_mark_made_at_idx"), "feed_mark", ["made_at"])
    op.execute("CALL syncstead_isolate('feed_mark')")
