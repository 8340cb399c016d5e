"""Raw SQL as the application's own role, with no filter, on every table."""

import psycopg
import pytest
from psycopg.errors import InsufficientPrivilege, RaiseException

from app.core.database import array_literal, db, sql, workspace_scope
from tests.support.populated import populate

# docs/security.md gives the reasons.
UNPROTECTED = {"resource_search", "alembic_version", "live_process", "cleanup_result"}
READ_THROUGH_A_SHARE = {
    "collection",
    "connector_resource",
    "connector_sync_config",
    "held_change",
    "membership",
    "resource_key",
    "sync_run",
}
OWNER_OF_ROW = {
    "workspace": "id",
    "user_account": "(SELECT workspace_id FROM workspace_member WHERE user_id = id)",
}
TABLES = """
SELECT relname, relrowsecurity AND relforcerowsecurity FROM pg_class
WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'm')
"""


@pytest.fixture
def database(environment):
    with psycopg.connect(environment["DATABASE_URL"]) as connection:
        yield connection


@pytest.fixture
def tables(database):
    return sorted({name for name, _ in database.execute(TABLES)} - UNPROTECTED)


def enter(database, workspace_id=None, maintenance=False):
    database.rollback()
    database.execute("SELECT syncstead_enter(%s, NULL, %s)", (workspace_id, maintenance))


def rows(database, table, workspace_id=None):
    """Row addresses. With a workspace, of the rows that belong to it."""
    owner = OWNER_OF_ROW.get(table, "workspace_id")
    condition = f"WHERE {owner} = '{workspace_id}'" if workspace_id else ""
    return {row[0] for row in database.execute(f"SELECT ctid::text FROM {table} {condition}")}


def id_of(database, slug):
    enter(database, maintenance=True)
    return database.execute("SELECT id FROM workspace WHERE slug = %s", (slug,)).fetchone()[0]


def test_every_table_but_the_listed_ones_forces_row_level_security(database):
    bypasses = "SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = current_user"
    assert database.execute(bypasses).fetchone() == (False,)
    assert {name for name, forced in database.execute(TABLES) if not forced} == UNPROTECTED


def test_a_workspace_sees_exactly_its_own_rows_and_no_scope_sees_none(
    app, upstream, owner, database, tables
):
    populate(app, "other", upstream)
    workspace_id = owner.values["project_id"]
    for table in tables:
        enter(database, maintenance=True)
        everyones, own = rows(database, table), rows(database, table, workspace_id)
        assert own, f"{table} is empty: give it a row in tests/support/populated.py"
        assert own < everyones, table

        enter(database, workspace_id)
        seen = rows(database, table)
        # Of the access table, each reader sees only the rows that name it.
        assert seen == own or (table == "collection_access" and set() < seen < own), table

        database.commit()
        assert rows(database, table) == set(), table


def test_a_share_shows_only_the_shared_collection(owner, database, tables):
    reader_id = id_of(database, "owner-reader")
    enter(database, reader_id)

    visible = {table for table in tables if rows(database, table, owner.values["project_id"])}

    # Only the groups state memberships and have a held change, and they are not shared.
    assert visible == READ_THROUGH_A_SHARE - {"membership", "held_change"} | {"audit_log"}
    audited = "SELECT DISTINCT run_id FROM audit_log WHERE workspace_id <> %s"
    runs = set(database.execute("SELECT id FROM sync_run WHERE NOT preview"))
    assert set(database.execute(audited, (reader_id,))) <= runs
    [(shared_id, resource_type)] = database.execute("SELECT id, resource_type FROM collection")
    assert resource_type == "user"
    for table in visible - {"collection", "audit_log"}:
        found = database.execute(f"SELECT DISTINCT collection_id FROM {table}").fetchall()
        assert found == [(shared_id,)], table


def test_a_narrow_scope_sees_only_its_collections_in_every_table_that_reads_use(
    owner, database, tables
):
    enter(database, owner.values["project_id"])
    users = "SELECT id, connector_id FROM collection WHERE connector_id = %s AND resource_type = %s"
    ids = database.execute(users, (owner.connector_ids["command"], "user")).fetchone()
    database.execute("SELECT set_config('syncstead.narrowed_to', %s, true)", (array_literal(ids),))
    with_collections = "SELECT table_name FROM information_schema.columns WHERE column_name = %s"
    named = {name for (name,) in database.execute(with_collections, ("collection_id",))}

    def shows_others(table):
        others = f"SELECT FROM {table} WHERE collection_id <> %s"
        return database.execute(others, ids[:1]).rowcount > 0

    assert database.execute("SELECT id, connector_id FROM collection").fetchall() == [ids]
    assert database.execute("SELECT id FROM connector").fetchall() == [ids[1:]]
    unnarrowed = set(filter(shows_others, named & set(tables)))
    assert unnarrowed.isdisjoint({*READ_THROUGH_A_SHARE, "resource_history", "push_job"})
    assert "feed_mark" in unnarrowed


def test_not_even_a_shares_reader_can_change_or_plant_a_row(owner, database, tables):
    reader_id, owner_id = id_of(database, "owner-reader"), owner.values["project_id"]
    for table in tables:
        owned = f"{OWNER_OF_ROW.get(table, 'workspace_id')} = '{owner_id}'"
        enter(database, maintenance=True)
        row = database.execute(f"SELECT t::text FROM {table} t WHERE {owned}").fetchone()
        column = database.execute(f"SELECT * FROM {table} LIMIT 0").description[0].name

        enter(database, reader_id)
        if table != "audit_log":
            for change in (f"UPDATE {table} SET {column} = {column}", f"DELETE FROM {table}"):
                assert database.execute(f"{change} WHERE {owned}").rowcount == 0, table
        planting = f"INSERT INTO {table} OVERRIDING SYSTEM VALUE SELECT (%s::{table}).*"
        with pytest.raises(InsufficientPrivilege):
            database.execute(planting, row)


@pytest.mark.parametrize(
    "change", ["UPDATE audit_log SET event = ''", "DELETE FROM audit_log", "TRUNCATE audit_log"]
)
def test_the_audit_log_refuses_changes_even_in_maintenance(database, change):
    enter(database, maintenance=True)
    with pytest.raises(RaiseException, match="append-only"):
        database.execute(change)


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="1")
def test_a_scope_does_not_outlive_its_request_on_a_pooled_connection(app, owner):
    counting = "SELECT pg_backend_pid(), count(*) FROM connector"
    with app.app_context(), workspace_scope(owner.values["project_id"]):
        backend, connectors = sql(counting).one()
        db.session.commit()
    assert owner.admin.get("/api/connectors").json["total"] == connectors > 0

    with app.app_context():
        assert tuple(sql(counting).one()) == (backend, 0)
