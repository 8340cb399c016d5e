"""Rosters of large groups, and an upkeep of the access table that derives only the rows concerned.

Rosters need no filling here: workers make them from what is stored, and so does the first reader.
"""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0017"
down_revision = "0016"

EXACT_TEXT = sa.Text(collation="C")

# Two changes that could not see each other would leave their joint row out. So each workspace has
# two locks. Whoever changes its collections, shares, names or members takes its "grants". Whoever
# changes its members then takes its "readers", which is shared by those who write rows for them.
# Two workspaces that share with a third thus wait for its members, but not for each other.
ACCESS_UPKEEP = """
CREATE FUNCTION syncstead_access_lock(part text, workspace uuid) RETURNS bigint LANGUAGE sql STABLE
RETURN hashtextextended('syncstead access: ' || part || ' of ' || workspace::text, 0);

-- With if_empty, it only refills a table that has been truncated.
CREATE OR REPLACE FUNCTION syncstead_refresh_access(if_empty boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    outer_mode text := coalesce(current_setting('syncstead.maintenance', true), '');
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    IF NOT if_empty
        OR (NOT EXISTS (SELECT FROM collection_access) AND EXISTS (SELECT FROM collection))
    THEN
        LOCK TABLE collection_access IN SHARE ROW EXCLUSIVE MODE;
        DELETE FROM collection_access
        WHERE (workspace_id, reader_id, collection_id) IN (
            SELECT workspace_id, reader_id, collection_id
            FROM (TABLE collection_access EXCEPT TABLE collection_access_rules) outdated
        );
        INSERT INTO collection_access TABLE collection_access_rules EXCEPT TABLE collection_access;
    END IF;
    PERFORM set_config('syncstead.maintenance', outer_mode, true);
END $$;

-- For one connector, or one of its collections; and for all its readers, or one workspace.
-- A plan is kept, and one that was made while the tables were small would read them whole.
CREATE FUNCTION syncstead_derive_access(
    owner uuid, of_connector uuid, only_collection uuid, only_reader uuid
) RETURNS void LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    reader uuid;
    concerned uuid;
BEGIN
    PERFORM pg_advisory_xact_lock(syncstead_access_lock('grants', owner));
    FOR reader IN
        SELECT coalesce(only_reader, owner)
        UNION
        SELECT reader_workspace_id FROM connector_share
        WHERE connector_id = of_connector AND only_reader IS NULL
        ORDER BY 1
    LOOP
        PERFORM pg_advisory_xact_lock_shared(syncstead_access_lock('readers', reader));
        FOR concerned IN
            SELECT id FROM collection
            WHERE connector_id = of_connector AND id = coalesce(only_collection, id)
        LOOP
            -- It may be on its way out. A new row must then wait, and not be written.
            PERFORM FROM collection WHERE id = concerned AND EXISTS (
                SELECT FROM collection_access_rules
                WHERE collection_id = concerned AND workspace_id = reader
            ) FOR KEY SHARE;
            DELETE FROM collection_access WHERE collection_id = concerned AND workspace_id = reader;
            INSERT INTO collection_access SELECT * FROM collection_access_rules
            WHERE collection_id = concerned AND workspace_id = reader;
        END LOOP;
    END LOOP;
END $$;

-- A member reads what their workspace reads.
CREATE FUNCTION syncstead_derive_member_access(home uuid, account uuid)
RETURNS void LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
BEGIN
    -- Collections come first in the order of locks: deleting one may go on to delete a share.
    PERFORM FROM collection WHERE id = ANY(ARRAY(
        SELECT collection_id FROM collection_access WHERE workspace_id = home AND reader_id = home
    )) ORDER BY id FOR KEY SHARE;
    PERFORM pg_advisory_xact_lock(syncstead_access_lock('grants', home));
    PERFORM pg_advisory_xact_lock(syncstead_access_lock('readers', home));
    DELETE FROM collection_access WHERE workspace_id = home AND reader_id = account;
    INSERT INTO collection_access
    SELECT home, account, collection_id, expires_at, connector_name, connector_type, owner_name
    FROM collection_access WHERE workspace_id = home AND reader_id = home
      AND EXISTS (SELECT FROM workspace_member WHERE workspace_id = home AND user_id = account);
END $$;

DROP FUNCTION syncstead_access_changed CASCADE;
CREATE FUNCTION syncstead_access_changed() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    outer_mode text := coalesce(current_setting('syncstead.maintenance', true), '');
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    -- A few rows in a truncated table would hide that it lacks the others.
    IF NOT EXISTS (SELECT FROM collection_access) THEN
        IF TG_TABLE_NAME <> 'collection' OR (SELECT count(*) FROM collection) > 1 THEN
            PERFORM syncstead_refresh_access(true);
        END IF;
    END IF;
    CASE TG_TABLE_NAME
    WHEN 'collection' THEN
        PERFORM syncstead_derive_access(NEW.workspace_id, NEW.connector_id, NEW.id, NULL);
    WHEN 'connector' THEN
        PERFORM syncstead_derive_access(NEW.workspace_id, NEW.id, NULL, NULL);
    WHEN 'workspace' THEN
        -- Before the connectors are read, so that none with a new collection is missed.
        PERFORM pg_advisory_xact_lock(syncstead_access_lock('grants', NEW.id));
        PERFORM syncstead_derive_access(NEW.id, id, NULL, NULL)
        FROM connector WHERE workspace_id = NEW.id;
    WHEN 'connector_share' THEN
        PERFORM syncstead_derive_access(owner, connector, NULL, reader) FROM (
            SELECT OLD.workspace_id, OLD.connector_id, OLD.reader_workspace_id
            UNION SELECT NEW.workspace_id, NEW.connector_id, NEW.reader_workspace_id
        ) share(owner, connector, reader) WHERE owner IS NOT NULL;
    WHEN 'workspace_member' THEN
        PERFORM syncstead_derive_member_access(home, account) FROM (
            SELECT OLD.workspace_id, OLD.user_id UNION SELECT NEW.workspace_id, NEW.user_id
        ) member(home, account) WHERE home IS NOT NULL;
    END CASE;
    PERFORM set_config('syncstead.maintenance', outer_mode, true);
    RETURN NULL;
END $$;

CREATE TRIGGER refresh_access
AFTER INSERT OR UPDATE OF workspace_id, user_id OR DELETE ON workspace_member
FOR EACH ROW EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER INSERT OR UPDATE OR DELETE ON connector_share
FOR EACH ROW EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER INSERT ON collection
FOR EACH ROW EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER UPDATE OF name ON connector
FOR EACH ROW WHEN (OLD.name <> NEW.name) EXECUTE FUNCTION syncstead_access_changed();
CREATE TRIGGER refresh_access AFTER UPDATE OF name ON workspace
FOR EACH ROW WHEN (OLD.name <> NEW.name) EXECUTE FUNCTION syncstead_access_changed();
"""

# The access table's own policy says as much, but in a form that no index serves: each statement
# would read the rows of every workspace.
READABLE = """IN (
    SELECT collection_id FROM collection_access WHERE workspace_id = syncstead_workspace()
)"""
READER_POLICIES = {
    "collection": f"id {READABLE}",
    "connector_sync_config": f"collection_id {READABLE}",
    "sync_run": f"collection_id {READABLE}",
    "connector_resource": f"collection_id {READABLE}",
    "resource_key": f"collection_id {READABLE}",
    "held_change": f"held_kinds <> '{{}}' AND collection_id {READABLE}",
    "membership": f"collection_id {READABLE}",
}


def upgrade() -> None:
    for table, rule in READER_POLICIES.items():
        op.execute(f"ALTER POLICY reader ON {table} USING ({rule})")
    op.execute(ACCESS_UPKEEP)
    _create_roster()
    _create_roster_entry()


def _create_roster() -> None:
    op.create_table(
        "roster",
        sa.Column("group_id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("users_id", sa.Uuid()),
        sa.Column("users_position", sa.BigInteger(), nullable=False),
        sa.Column("groups_position", sa.BigInteger(), nullable=False),
        sa.Column("list_position", sa.BigInteger(), nullable=False),
        sa.Column("compared_to", EXACT_TEXT),
        sa.Column("doubts_all", sa.Boolean(), nullable=False),
        sa.Column("sizes", JSONB(), nullable=False),
        sa.PrimaryKeyConstraint("group_id", name=op.f("roster_pkey")),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("roster_workspace_id_fkey")
        ),
        sa.ForeignKeyConstraint(
            ["collection_id"],
            ["collection.id"],
            name=op.f("roster_collection_id_fkey"),
            ondelete="CASCADE",
        ),
    )
    op.create_index(op.f("roster_collection_id_idx"), "roster", ["collection_id"])
    op.execute("CALL syncstead_isolate('roster')")


def _create_roster_entry() -> None:
    op.create_table(
        "roster_entry",
        sa.Column("group_id", sa.Uuid(), nullable=False),
        sa.Column("external_id", EXACT_TEXT, nullable=False),
        sa.Column("part", EXACT_TEXT, nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("resource_id", sa.Uuid(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("member_type", sa.Text()),
        sa.PrimaryKeyConstraint("group_id", "external_id", "part", name=op.f("roster_entry_pkey")),
    )
    op.create_index(
        "roster_entry_order_idx",
        "roster_entry",
        ["collection_id", "group_id", "part", "name", "resource_id"],
        postgresql_include=["workspace_id"],
    )
    op.execute("CALL syncstead_isolate('roster_entry')")
