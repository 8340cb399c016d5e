"""Digests of the texts that each page of the last listing held."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "page_digest",
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("basis", sa.Text(), nullable=False),
        sa.Column("entries", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("collection_id", "number", name=op.f("page_digest_pkey")),
    )
    # Digests do not compress.
    op.execute("ALTER TABLE page_digest ALTER entries SET STORAGE EXTERNAL")
    op.execute("CALL syncstead_isolate('page_digest')")
