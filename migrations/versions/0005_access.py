"""Who may read which collection: the derived table, its upkeep, and the policies that use it."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

RULES = """
CREATE VIEW collection_access_rules AS
WITH grants AS (
    SELECT workspace_id, id AS collection_id, NULL::timestamptz AS expires_at FROM collection
    UNION ALL
    SELECT s.reader_workspace_id, c.id, s.expires_at
    FROM connector_share s
    JOIN collection c ON c.connector_id = s.connector_id AND c.resource_type = ANY(s.resource_types)
), readers AS (
    SELECT id AS workspace_id, id AS reader_id FROM workspace
    UNION ALL
    SELECT workspace_id, user_id FROM workspace_member
)
SELECT g.workspace_id, r.reader_id, g.collection_id,
       nullif(max(coalesce(g.expires_at, 'infinity')), 'infinity') AS expires_at,
       k.name AS connector_name, k.type AS connector_type, w.name AS owner_name
FROM grants g
JOIN readers r USING (workspace_id)
JOIN collection c ON c.id = g.collection_id
JOIN connector k ON k.id = c.connector_id
JOIN workspace w ON w.id = c.workspace_id
GROUP BY g.workspace_id, r.reader_id, g.collection_id, k.name, k.type, w.name;
"""

UPKEEP = """
-- With if_empty, it only refills a table that has been truncated.
CREATE FUNCTION syncstead_refresh_access(if_empty boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    outer_mode text := coalesce(current_setting('syncstead.maintenance', true), '');
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    IF NOT if_empty
        OR (NOT EXISTS (SELECT FROM collection_access) AND EXISTS (SELECT FROM collection))
    THEN
        -- Two changes that could not see each other would leave their joint row out.
        PERFORM pg_advisory_xact_lock(hashtext('syncstead collection_access'));
        DELETE FROM collection_access
        WHERE (workspace_id, reader_id, collection_id) IN (
            SELECT workspace_id, reader_id, collection_id
            FROM (TABLE collection_access EXCEPT TABLE collection_access_rules) outdated
        );
        INSERT INTO collection_access TABLE collection_access_rules EXCEPT TABLE collection_access;
    END IF;
    PERFORM set_config('syncstead.maintenance', outer_mode, true);
END $$;

CREATE FUNCTION syncstead_access_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM syncstead_refresh_access(false);
    RETURN NULL;
END $$;

CREATE TRIGGER refresh_access AFTER INSERT OR UPDATE OR DELETE ON workspace_member
FOR EACH STATEMENT EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER INSERT OR UPDATE OR DELETE ON connector_share
FOR EACH STATEMENT EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER INSERT ON collection
FOR EACH ROW EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER UPDATE OF name ON connector
FOR EACH STATEMENT EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER UPDATE OF name ON workspace
FOR EACH STATEMENT EXECUTE FUNCTION syncstead_access_changed();

-- Begins every transaction. Its settings are local, so none outlives it on a pooled connection.
CREATE FUNCTION syncstead_enter(workspace uuid, account uuid, maintenance boolean)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('syncstead.workspace', coalesce(workspace::text, ''), true),
            set_config('syncstead.user', coalesce(account::text, ''), true),
            set_config('syncstead.maintenance', CASE WHEN maintenance THEN 'on' ELSE '' END, true),
            -- Policies inflate cost estimates until compiling takes longer than the query.
            set_config('jit', 'off', true);
    PERFORM syncstead_refresh_access(true);
END $$;
"""

READABLE = "IN (SELECT collection_id FROM collection_access)"

POLICIES = f"""
CALL syncstead_isolate('collection_access', 'false');
CREATE POLICY reader ON collection_access FOR SELECT USING (
    workspace_id = (SELECT syncstead_workspace())
    AND reader_id = (SELECT coalesce(syncstead_user(), syncstead_workspace()))
    AND (expires_at IS NULL OR expires_at > statement_timestamp())
);
CREATE POLICY reader ON collection FOR SELECT USING (id {READABLE});
"""


def upgrade() -> None:
    op.create_table(
        "collection_access",
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("reader_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("expires_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("connector_name", sa.Text(), nullable=False),
        sa.Column("connector_type", sa.Text(), nullable=False),
        sa.Column("owner_name", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("collection_access_collection_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "workspace_id", "reader_id", "collection_id", name=op.f("collection_access_pkey")
        ),
    )
    op.create_index(
        op.f("collection_access_collection_id_idx"), "collection_access", ["collection_id"]
    )
    op.execute(RULES)
    op.execute(UPKEEP)
    op.execute(POLICIES)
    for table in ("connector_resource", "membership", "connector_sync_config", "sync_run"):
        op.execute(f"CREATE POLICY reader ON {table} FOR SELECT USING (collection_id {READABLE})")
