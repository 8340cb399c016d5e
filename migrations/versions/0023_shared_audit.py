"""Lets a share's reader see the audit entries of the shared collections' runs."""

from alembic import op

revision = "0023"
down_revision = "0022"

# The policies of `collection` and `sync_run` leave only what is shared now. An entry outlives its
# run, so it is also matched by the type that every release has recorded. Its time then keeps out
# the entries of a deleted collection of that type.
POLICY = """
CREATE POLICY reader ON audit_log FOR SELECT USING (
    workspace_id <> (SELECT syncstead_workspace())
    AND run_id IS NOT NULL
    AND event <> 'preview_requested'
    AND (
        EXISTS (
            SELECT FROM collection c
            WHERE c.connector_id = audit_log.connector_id
              AND c.resource_type = audit_log.meta ->> 'resourceType'
              AND c.created_at <= audit_log.created_at
        )
        OR EXISTS (SELECT FROM sync_run r WHERE r.id = audit_log.run_id AND NOT r.preview)
    )
)
"""


def upgrade() -> None:
    op.execute(POLICY)
