"""The backup and restore commands, taken from the deploy page and checked by row counts."""

import os
import re
import subprocess

import psycopg
import pytest
from psycopg import sql

from app.collections.config_fields import ConfigFields
from app.connectors.store import NewConnector, create_connector
from app.runs import reconfiguring
from tests.support.commands import CHECKOUT, ForkedSyncstead, clean_environment
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.servers import postgres_programs

EVERY_ROW = "-c syncstead.maintenance=on"


@pytest.fixture
def filled(environment, in_workspace):
    with FaultyUpstream() as upstream:
        upstream.add_users(40)
        new = NewConnector(name="hr", type="command", settings=upstream.command_settings())
        reconfiguring.save_config(create_connector(new)[0], "user", ConfigFields())
        command = ForkedSyncstead(environment)
        command.output("sync", "hr")
        command.output("workspace", "create", "sales")
        yield upstream


def run_as_documented(program, folder, **variables):
    page = (CHECKOUT / "docs" / "deploy.md").read_text()
    [script] = [block for block in re.findall(r"```sh\n(.*?)```", page, re.S) if program in block]
    environment = clean_environment(PATH=f"{postgres_programs()}:{os.defpath}", **variables)
    subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, check=True)


def row_counts(url, options):
    with psycopg.connect(url, options=options) as connection:
        tables = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        count = sql.SQL("SELECT count(*) FROM {}")
        return {
            name: connection.execute(count.format(sql.Identifier(name))).fetchone()[0]
            for (name,) in tables.fetchall()
        }


def test_a_restored_backup_has_every_row_still_protected_and_syncs_on(
    filled, environment, servers, tmp_path
):
    original, restored = environment["DATABASE_URL"], servers.create_database()
    run_as_documented("pg_dump", tmp_path, DATABASE_URL=original)
    run_as_documented("pg_restore", tmp_path, NEW_DATABASE_URL=restored)

    counts = row_counts(restored, EVERY_ROW)
    assert counts == row_counts(original, EVERY_ROW)
    assert (counts["connector_resource"], counts["workspace"]) == (40, 2)
    unscoped = row_counts(restored, "")
    assert unscoped == row_counts(original, "")
    assert unscoped["connector_resource"] == 0
    assert "40 unchanged" in ForkedSyncstead(environment | {"DATABASE_URL": restored}).output(
        "sync", "hr"
    )
