import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import psycopg
import pytest
import redis

from app.cli.embedded.account import system_user
from app.cli.embedded.postgres import Postgres
from app.cli.embedded.valkey import Valkey
from app.cli.processes import is_alive
from app.core.errors import Misconfigured
from tests.support.commands import scratch_folder


@pytest.fixture(scope="module")
def awkward_folder():
    with scratch_folder() as scratch:
        folder = scratch / ("Élodie's 100%, and a name too long for a socket " * 3).strip()
        folder.mkdir(mode=0o700)
        yield folder


@pytest.fixture(scope="module")
def postgres(awkward_folder):
    server = Postgres(awkward_folder / "postgres")
    server.start()
    yield server
    server.stop()


@pytest.fixture
def valkey(awkward_folder):
    server = Valkey(awkward_folder / "valkey")
    yield server
    server.stop()


def ask(server, query):
    with psycopg.connect(server.url) as connection:
        return connection.execute(query).fetchone()


def test_the_apps_role_owns_its_database_and_cannot_bypass_row_security(postgres):
    query = """SELECT rolsuper, rolbypassrls, datdba = pg_roles.oid FROM pg_roles, pg_database
               WHERE rolname = current_user AND datname = current_database()"""
    assert ask(postgres, query) == (False, False, True)


def test_the_database_folds_case_beyond_ascii_and_is_durable(postgres):
    query = """SELECT 'ÉLODIE' ILIKE 'élodie', current_setting('fsync'),
               current_setting('synchronous_commit'), current_setting('full_page_writes')"""
    assert ask(postgres, query) == (True, "on", "on", "on")


def test_the_servers_listen_only_on_sockets_that_no_other_user_can_reach(postgres, valkey):
    valkey.start()
    assert ask(postgres, "SHOW listen_addresses") == ("",)
    assert redis.from_url(valkey.url).config_get("port") == {"port": "0"}
    for server in (postgres, valkey):
        assert stat.S_IMODE(server.socket_folder.stat().st_mode) == 0o700
        assert server.process().uids().effective != 0


def test_committed_rows_outlive_a_killed_server(postgres):
    with psycopg.connect(postgres.url) as connection:
        connection.execute("CREATE TABLE kept AS SELECT 7")
    postgres.process().kill()
    postgres.start()
    assert ask(postgres, "TABLE kept") == (7,)


def test_a_running_server_is_found_through_its_folder_and_stops_cleanly(valkey):
    valkey.start()
    process = valkey.process()
    found = Valkey(valkey.folder)
    found.start()
    assert found.process() == process
    found.stop()
    assert not is_alive(process)
    assert not valkey.socket_folder.exists()


def test_a_server_whose_process_cannot_be_seen_is_used_and_never_doubled(postgres):
    process = postgres.process()
    pid_file = postgres.folder.with_suffix(".pid")
    pid_file.unlink()
    as_from_another_container = Postgres(postgres.folder)
    as_from_another_container.start()
    as_from_another_container.stop()
    assert postgres.process() == process
    assert ask(postgres, "SELECT 1") == (1,)


def test_a_program_that_cannot_be_run_is_named(awkward_folder):
    server = Valkey(awkward_folder / "absent", program=awkward_folder / "no-program")
    with pytest.raises(Misconfigured, match=r"did not start.*no-program"):
        server.start()
    server.stop()


def test_a_process_that_has_inherited_the_recorded_id_is_left_alone(valkey):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        valkey.folder.with_suffix(".pid").write_text(str(bystander.pid))
        valkey.stop()
        assert is_alive(psutil.Process(bystander.pid))


def test_a_socket_folder_that_is_a_link_is_refused(valkey, tmp_path):
    valkey.socket_folder.symlink_to(tmp_path)
    try:
        with pytest.raises(Misconfigured, match="is a link or belongs to another user"):
            valkey.start()
    finally:
        valkey.socket_folder.unlink()


def test_a_server_that_cannot_start_says_why(postgres):
    postgres.stop()
    version_file = postgres.folder / "data" / "PG_VERSION"
    version = version_file.read_text()
    version_file.write_text("12\n")
    with pytest.raises(Misconfigured, match=r"did not start.*files are incompatible"):
        postgres.start()
    version_file.write_text(version)
    postgres.start()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can add a user")
def test_first_starts_at_once_agree_on_the_user_that_they_add():
    name = f"syncstead-test-{os.getpid()}"
    try:
        with ThreadPoolExecutor(3) as pool:
            users = set(pool.map(system_user, [name] * 3))
        assert users == {system_user(name)}
    finally:
        subprocess.run(["/usr/sbin/userdel", name], check=True)
