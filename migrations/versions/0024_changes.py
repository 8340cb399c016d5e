"""The change log, and the past. For what is stored already, the past begins now."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSON

revision = "0024"
down_revision = "0023"

EXACT = sa.Text(collation="C")
INSTANT = sa.DateTime(timezone=True)

# A push source that has sent anything is taken as loaded: better a change too many than too few.
STORED_COLLECTIONS = """
UPDATE collection
SET past_begins_at = now(), is_loaded = feed_position > 0 OR last_complete_pass_at IS NOT NULL
"""

NUMBERING = """
-- Runs while a transaction commits, once for each of its batches. The first numbers them all.
-- Others lock the head only as their last act, so a request's limit on waiting need not apply.
CREATE FUNCTION syncstead_number_batches() RETURNS trigger LANGUAGE plpgsql
SET lock_timeout = 0 SET enable_seqscan = off AS $$
DECLARE
    outer_mode text := coalesce(current_setting('syncstead.maintenance', true), '');
    head change_log;
BEGIN
    PERFORM set_config('syncstead.maintenance', 'on', true);
    IF (SELECT number IS NULL FROM change_batch WHERE id = NEW.id) THEN
        INSERT INTO change_log AS log (workspace_id, number, made_at)
        VALUES (NEW.workspace_id, 1, clock_timestamp())
        ON CONFLICT (workspace_id) DO UPDATE SET number = log.number + 1,
            made_at = greatest(clock_timestamp(), log.made_at + interval '1 microsecond')
        RETURNING * INTO head;
        UPDATE change_batch SET number = head.number, made_at = head.made_at
        WHERE workspace_id = NEW.workspace_id AND number IS NULL;
    END IF;
    PERFORM set_config('syncstead.maintenance', outer_mode, true);
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER number_at_commit AFTER INSERT ON change_batch
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION syncstead_number_batches();
"""


def upgrade() -> None:
    is_loaded = sa.Column("is_loaded", sa.Boolean(), nullable=False, server_default="false")
    op.add_column("collection", is_loaded)
    op.add_column("collection", sa.Column("past_begins_at", INSTANT))
    since = sa.Column("since_seq", sa.BigInteger(), nullable=False, server_default="0")
    op.add_column("membership", since)
    op.execute(STORED_COLLECTIONS)
    create_log()
    create_past()
    op.execute(NUMBERING)
    for table in ("change_log", "change_batch", "change", "former_version", "former_membership"):
        op.execute(f"CALL syncstead_isolate('{table}')")
    for table in ("change", "former_version", "former_membership"):
        op.execute(f"CALL syncstead_narrow('{table}')")


def create_log() -> None:
    op.create_table(
        "change_log",
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("made_at", INSTANT, nullable=False),
        sa.Column("purged_to", sa.BigInteger(), nullable=False, server_default="0"),
        sa.Column("purged_until", INSTANT),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("change_log_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("workspace_id", name=op.f("change_log_pkey")),
    )
    op.create_table(
        "change_batch",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("number", sa.BigInteger()),
        sa.Column("made_at", INSTANT),
        sa.Column("collection_id", sa.Uuid()),
        sa.Column("position_before", sa.BigInteger()),
        sa.Column("last_position", sa.BigInteger()),
        sa.Column("types", ARRAY(sa.Text()), nullable=False),
        sa.Column("is_loading", sa.Boolean(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("source_id", sa.Text()),
        sa.PrimaryKeyConstraint("id", name=op.f("change_batch_pkey")),
    )
    index("change_batch", "workspace_id", "number")
    index("change_batch", "made_at")
    index("change_batch", "collection_id", "made_at", "position_before")
    index("change_batch", "collection_id", "last_position")
    op.create_table(
        "change",
        sa.Column("batch_id", sa.Uuid(), nullable=False),
        sa.Column("ordinal", sa.BigInteger(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("resource_id", sa.Uuid()),
        sa.Column("external_id", EXACT, nullable=False),
        sa.Column("display_name", sa.Text(), nullable=False),
        sa.Column("seq", sa.BigInteger()),
        sa.Column("member_id", EXACT),
        sa.Column("member_type", sa.Text()),
        sa.PrimaryKeyConstraint("batch_id", "ordinal", name=op.f("change_pkey")),
    )
    index("change", "collection_id", "external_id", "batch_id", "ordinal")
    index("change", "member_id", "collection_id", where="member_id IS NOT NULL")


def create_past() -> None:
    op.create_table(
        "former_version",
        sa.Column("resource_id", sa.Uuid(), nullable=False),
        sa.Column("until_seq", sa.BigInteger(), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.Column("serial", sa.BigInteger(), nullable=False),
        sa.Column("created_at", INSTANT, nullable=False),
        sa.Column("updated_at", INSTANT, nullable=False),
        sa.Column("stale_since", INSTANT),
        sa.Column("resource_type", EXACT, nullable=False),
        sa.Column("external_id", EXACT, nullable=False),
        sa.Column("display_name", sa.Text(), nullable=False),
        sa.Column("email", sa.Text()),
        sa.Column("lists_members", sa.Boolean(), nullable=False),
        sa.Column("is_inactive", sa.Boolean(), nullable=False),
        sa.Column("changes", JSON(), nullable=False),
        sa.PrimaryKeyConstraint("resource_id", "until_seq", name=op.f("former_version_pkey")),
    )
    identity = ["connector_id", "resource_type", "external_id", "until_seq"]
    op.create_index("former_version_identity_idx", "former_version", identity)
    index("former_version", "collection_id", "until_seq")
    op.create_table(
        "former_membership",
        sa.Column("group_id", EXACT, nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=False),
        sa.Column("stated_by_group", sa.Boolean(), nullable=False),
        sa.Column("member_id", EXACT, nullable=False),
        sa.Column("until_seq", sa.BigInteger(), nullable=False),
        sa.Column("since_seq", sa.BigInteger(), nullable=False),
        sa.Column("member_type", sa.Text()),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("collection_id", sa.Uuid(), nullable=False),
        sa.PrimaryKeyConstraint(
            *("group_id", "connector_id", "stated_by_group", "member_id", "until_seq"),
            name=op.f("former_membership_pkey"),
        ),
    )
    index("former_membership", "member_id", "connector_id")
    index("former_membership", "collection_id", "until_seq")


def index(table: str, *columns: str, where: str | None = None) -> None:
    name = op.f(f"{table}_{'_'.join(columns)}_idx")
    op.create_index(name, table, columns, postgresql_where=where and sa.text(where))
