"""Facts and an order of updates for queries, and narrow tokens. Workers index what is stored."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0021"
down_revision = "0020"

# Only the last step is left to do, unless the collection has a task already.
ASK_FOR_INDEXING = """
UPDATE collection c SET is_searchable = false, reshaping = coalesce(reshaping, jsonb_build_object(
    'connectorType', k.type, 'idColumn', c.id_column, 'profileMapping', coalesce(
        (SELECT profile_mapping FROM connector_sync_config WHERE collection_id = c.id), '{}'
    )
))
FROM connector k WHERE k.id = c.connector_id AND c.live_count + c.stale_count > 0;

INSERT INTO reshape_task (id, workspace_id, connector_id, collection_id, created_at, done_steps)
SELECT gen_random_uuid(), workspace_id, connector_id, id, now(), '{profiles,held changes,verdict}'
FROM collection c WHERE NOT is_searchable AND NOT EXISTS (
    SELECT FROM reshape_task WHERE collection_id = c.id AND sealed_subject IS NULL
);
"""

CASELESS = """
-- Lower case, whatever the locale. Beyond ASCII, it changes only the letters that it is given.
-- JSON text must not be composed: an accent could join the n of an escaped line break.
CREATE FUNCTION syncstead_caseless(given text, uppers text, lowers text, composes boolean)
RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
BEGIN
    RETURN CASE WHEN length(given) = octet_length(given) THEN lower(given COLLATE "C")
           ELSE replace(translate(
               lower(CASE WHEN composes THEN normalize(given) ELSE given END COLLATE "C"),
               uppers, lowers
           ), 'ß', 'ss') END;
END $$
"""

NARROWING = """
-- The ids of a narrow token's collections and of their connectors. Null for any other scope.
CREATE FUNCTION syncstead_narrowed_to() RETURNS uuid[] LANGUAGE sql STABLE PARALLEL SAFE
RETURN nullif(current_setting('syncstead.narrowed_to', true), '')::uuid[];

-- In this form the planner expects the policy to keep nearly every row, so it changes no plan.
CREATE PROCEDURE syncstead_narrow(target regclass, id_column text DEFAULT 'collection_id')
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'CREATE POLICY narrow_token ON ' || target || ' AS RESTRICTIVE FOR SELECT USING (CASE'
        || ' WHEN ' || quote_ident(id_column) || ' <> ALL((SELECT syncstead_narrowed_to())::uuid[])'
        || ' THEN NULL ELSE true END IS NOT NULL)';
END $$;

CALL syncstead_narrow('connector', 'id');
CALL syncstead_narrow('collection', 'id');
CREATE POLICY narrow_token ON audit_log AS RESTRICTIVE FOR SELECT
USING (CASE WHEN (SELECT syncstead_narrowed_to()) IS NULL
              OR (SELECT true FROM sync_run WHERE id = run_id) THEN true END IS NOT NULL);
"""
# Those that a token which only reads can reach. The access table is read only with `collection`.
NARROWED_TABLES = (
    *("connector_resource", "membership", "resource_key", "held_change", "resource_history"),
    *("resource_tombstone", "connector_sync_config", "sync_run", "push_job", "waiting_event"),
)

# The setting ends with the transaction, which must hold nothing but this call.
FIND_TOKEN = """
CREATE FUNCTION syncstead_find_token(presented_hash bytea, connector_reference text)
RETURNS TABLE (
    token_id uuid, token_name text, scopes text[], connector_id uuid, subject text,
    aggregates jsonb, expires_at timestamptz, workspace_id uuid, workspace_slug text,
    workspace_name text, workspace_suspended boolean, named_connector_id uuid,
    collections text[], fields text[], narrowed_to uuid[], last_used_at timestamptz
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    RETURN QUERY
    SELECT t.id, t.name, t.scopes, t.connector_id, t.subject, t.aggregates, t.expires_at,
           w.id, w.slug, w.name, w.suspended_at IS NOT NULL,
           (SELECT c.id FROM connector c
            WHERE c.workspace_id = w.id AND connector_reference IN (c.id::text, c.slug)
              AND t.collections IS NULL),
           t.collections, t.fields,
           CASE WHEN t.collections IS NOT NULL THEN ARRAY(
               SELECT unnest(ARRAY[c.id, k.id])
               FROM collection_access a
               JOIN collection c ON c.id = a.collection_id
               JOIN connector k ON k.id = c.connector_id
               WHERE a.workspace_id = w.id AND a.reader_id = w.id
                 AND CASE WHEN k.workspace_id = w.id THEN k.slug ELSE k.id::text END
                     || '.' || c.resource_type = ANY(t.collections)
           ) END,
           t.last_used_at
    FROM api_token t JOIN workspace w ON w.id = t.workspace_id
    WHERE t.token_hash = presented_hash AND t.revoked_at IS NULL;
END $$;

-- An older release, during a deploy or after a rollback, would let a narrow token read everything.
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
$$;
"""


def upgrade() -> None:
    is_searchable = sa.Column("is_searchable", sa.Boolean(), nullable=False, server_default="true")
    op.add_column("collection", is_searchable)
    op.add_column("resource_search", sa.Column("facts", JSONB()))
    op.create_index(
        op.f("resource_search_facts_idx"),
        "resource_search",
        ["facts"],
        postgresql_using="gin",
        postgresql_ops={"facts": "jsonb_path_ops"},
        postgresql_with={"gin_pending_list_limit": 12288},
    )
    op.create_index(
        "connector_resource_updates_idx",
        "connector_resource",
        ["collection_id", "updated_at", "id"],
        postgresql_where=sa.text("serial > 0"),
    )
    for name in ("collections", "fields"):
        op.add_column("api_token", sa.Column(name, ARRAY(sa.Text())))
    for statement in (ASK_FOR_INDEXING, CASELESS, NARROWING, FIND_TOKEN):
        op.execute(statement)
    for table in NARROWED_TABLES:
        op.execute(f"CALL syncstead_narrow('{table}')")
