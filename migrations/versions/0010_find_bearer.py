"""The look-up of a presented token, as a function: PostgreSQL then keeps its plan."""

from alembic import op

revision = "0010"
down_revision = "0009"

# The setting ends with the transaction, which must hold nothing but this call.
FIND_BEARER = """
CREATE FUNCTION syncstead_find_bearer(presented_hash bytea, connector_reference text)
RETURNS TABLE (
    token_id uuid, token_name text, scopes text[], connector_id uuid, subject text,
    aggregates jsonb, expires_at timestamptz, workspace_id uuid, workspace_slug text,
    workspace_name text, workspace_suspended boolean, named_connector_id uuid,
    last_used_at timestamptz
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    RETURN QUERY
    SELECT t.id, t.name, t.scopes, t.connector_id, t.subject, t.aggregates, t.expires_at,
           w.id, w.slug, w.name, w.suspended_at IS NOT NULL,
           (SELECT c.id FROM connector c
            WHERE c.workspace_id = w.id AND connector_reference IN (c.id::text, c.slug)),
           t.last_used_at
    FROM api_token t JOIN workspace w ON w.id = t.workspace_id
    WHERE t.token_hash = presented_hash AND t.revoked_at IS NULL;
END $$
"""


def upgrade() -> None:
    op.execute(FIND_BEARER)
