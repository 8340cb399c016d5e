"""Equal captured pages share their content, and a page says where it was cut."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0019"
down_revision = "0018"


def upgrade() -> None:
    op.create_table(
        "captured_content",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("compressed", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("captured_content_pkey")),
    )
    op.create_index("captured_content_by_digest", "captured_content", ["collection_id", "digest"])
    op.execute("CALL syncstead_isolate('captured_content')")

    op.add_column("captured_page", sa.Column("content_id", sa.Uuid()))
    op.add_column("captured_page", sa.Column("cut", JSONB()))
    op.alter_column("captured_page", "compressed", nullable=True)
    op.create_index(op.f("captured_page_content_id_idx"), "captured_page", ["content_id"])
