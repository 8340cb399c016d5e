"""Keys that sign licences, and the keys by which a check finds a subject's records."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0022"
down_revision = "0021"

# What `user_key` in app/mirror/read/queries/finding.py gives.
KEYS_OF_USERS = """
INSERT INTO resource_key (resource_id, field, value, workspace_id, collection_id)
SELECT r.id, 'userId', left(CASE json_typeof(given)
    WHEN 'string' THEN given #>> '{}'
    WHEN 'number' THEN CASE
        WHEN given::text ~ '^-?[0-9]+$' THEN given::text
        WHEN given::text::numeric % 1 = 0 AND abs(given::text::numeric) < 9007199254740992
            THEN trunc(given::text::numeric)::text
        ELSE '' END
    ELSE '' END, 100), r.workspace_id, r.collection_id
FROM collection c JOIN connector_resource r ON r.collection_id = c.id,
     LATERAL (SELECT r.attributes -> 'userId' AS given) attribute
WHERE c.resource_type IN ('membership', 'profile')
"""

# An older release, during a deploy or after a rollback, would ignore `exceptStatus`.
FIND_BEARER = """
CREATE OR REPLACE FUNCTION syncstead_find_bearer(presented_hash bytea, connector_reference text)
RETURNS TABLE (
    token_id uuid, token_name text, scopes text[], connector_id uuid, subject text,
    aggregates jsonb, expires_at timestamptz, workspace_id uuid, workspace_slug text,
    workspace_name text, workspace_suspended boolean, named_connector_id uuid,
    last_used_at timestamptz
) LANGUAGE sql AS $$
    SELECT token_id, token_name, scopes, connector_id, subject, aggregates, expires_at,
           workspace_id, workspace_slug, workspace_name, workspace_suspended, named_connector_id,
           last_used_at
    FROM syncstead_find_token(presented_hash, connector_reference)
    WHERE collections IS NULL AND fields IS NULL
      AND NOT coalesce(aggregates @? '$[*].exceptStatus', false)
$$
"""


def upgrade() -> None:
    op.create_table(
        "signing_key",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("public_jwk", JSONB(), nullable=False),
        sa.Column("sealed_private_jwk", sa.LargeBinary()),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("retired_at", sa.DateTime(timezone=True)),
        sa.Column("needed_until", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("signing_key_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("signing_key_pkey")),
        sa.UniqueConstraint(
            "workspace_id",
            "retired_at",
            name=op.f("signing_key_workspace_id_retired_at_key"),
            postgresql_nulls_not_distinct=True,
        ),
    )
    op.execute("CALL syncstead_isolate('signing_key')")
    op.execute(KEYS_OF_USERS)
    op.execute(FIND_BEARER)
