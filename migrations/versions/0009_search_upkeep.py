"""Room for the search index's new entries to wait, now that another connection merges them."""

from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.execute("ALTER INDEX resource_search_haystack_idx SET (gin_pending_list_limit = 49152)")
