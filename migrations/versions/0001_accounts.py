"""Workspaces, users and the audit log, with the row-level security that all tables use."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0001"
down_revision = None

SCOPE_FUNCTIONS = """
CREATE FUNCTION syncstead_workspace() RETURNS uuid LANGUAGE sql STABLE PARALLEL SAFE
RETURN nullif(current_setting('syncstead.workspace', true), '')::uuid;

CREATE FUNCTION syncstead_user() RETURNS uuid LANGUAGE sql STABLE PARALLEL SAFE
RETURN nullif(current_setting('syncstead.user', true), '')::uuid;

CREATE FUNCTION syncstead_maintenance() RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(current_setting('syncstead.maintenance', true), '') = 'on';

-- Forced, because the application's role owns the tables.
CREATE PROCEDURE syncstead_isolate(
    target regclass, rule text DEFAULT 'workspace_id = (SELECT syncstead_workspace())'
) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'ALTER TABLE ' || target || ' ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY';
    EXECUTE 'CREATE POLICY own_workspace ON ' || target
        || ' USING ((SELECT syncstead_maintenance()) OR ' || rule || ')';
END $$;
"""

ISOLATION = """
CALL syncstead_isolate('workspace', 'id = (SELECT syncstead_workspace())');
CALL syncstead_isolate('workspace_member');
CALL syncstead_isolate('user_account', 'id IN (SELECT user_id FROM workspace_member)');
CALL syncstead_isolate('audit_log');
"""

APPEND_ONLY_AUDIT_LOG = """
CREATE FUNCTION syncstead_refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'the audit log is append-only';
END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit_log
FOR EACH STATEMENT EXECUTE FUNCTION syncstead_refuse_change();
"""


def upgrade() -> None:
    op.create_table(
        "workspace",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("slug", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("suspended_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("workspace_pkey")),
        sa.UniqueConstraint("slug", name=op.f("workspace_slug_key")),
    )
    op.create_table(
        "user_account",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("email", sa.Text(), nullable=False),
        sa.Column("password_hash", sa.Text(), nullable=False),
        sa.Column("login_epoch", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("user_account_pkey")),
        sa.UniqueConstraint("email", name=op.f("user_account_email_key")),
    )
    op.create_table(
        "workspace_member",
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.Column("user_id", sa.Uuid(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.CheckConstraint(
            "role IN ('viewer', 'operator', 'admin')", name=op.f("workspace_member_role")
        ),
        sa.ForeignKeyConstraint(
            ["user_id"],
            ["user_account.id"],
            name=op.f("workspace_member_user_id_fkey"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("workspace_member_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("workspace_id", "user_id", name=op.f("workspace_member_pkey")),
    )
    op.create_index(op.f("workspace_member_user_id_idx"), "workspace_member", ["user_id"])
    op.create_table(
        "audit_log",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("event", sa.Text(), nullable=False),
        sa.Column("connector_id", sa.Uuid(), nullable=True),
        sa.Column("run_id", sa.Uuid(), nullable=True),
        sa.Column("initiator", sa.Text(), nullable=True),
        sa.Column("meta", postgresql.JSONB(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("workspace_id", sa.Uuid(), nullable=False),
        sa.ForeignKeyConstraint(
            ["workspace_id"], ["workspace.id"], name=op.f("audit_log_workspace_id_fkey")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("audit_log_pkey")),
    )
    op.create_index(
        op.f("audit_log_connector_id_created_at_idx"), "audit_log", ["connector_id", "created_at"]
    )
    op.create_index(
        op.f("audit_log_workspace_id_created_at_idx"), "audit_log", ["workspace_id", "created_at"]
    )
    op.execute(SCOPE_FUNCTIONS)
    op.execute(ISOLATION)
    op.execute(APPEND_ONLY_AUDIT_LOG)
