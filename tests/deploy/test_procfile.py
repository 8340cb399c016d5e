"""The Procfile under honcho, installed and configured as a hosting platform would do it."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
import redis

from app.cli.processes import is_alive
from tests.support.commands import Syncstead, free_port, live_resources, log_in
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.installing import install
from tests.support.mirrored import wait_until
from tests.support.servers import private_postgres, private_valkey

pytestmark = [pytest.mark.installs, pytest.mark.timeout(900)]

CONNECTORS = 4
USERS = 1200
CONNECTION_LIMIT = 20


class ConnectionPeaks:
    """Samples both servers while the load runs. Its own connections are not counted."""

    def __init__(self, postgres, valkey):
        self.postgres = self.redis = 0
        self._database = psycopg.connect(postgres.superuser_url, autocommit=True)
        self._cache = redis.from_url(valkey.url)

    def sample(self):
        query = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'syncstead'"
        self.postgres = max(self.postgres, self._database.execute(query).fetchone()[0])
        self.redis = max(self.redis, self._cache.info("clients")["connected_clients"] - 1)


@pytest.fixture
def platform(checkout, scratch):
    programs = install(scratch / "venv", "--requirement", checkout / "requirements.txt")
    manifest = json.loads((checkout / "app.json").read_text())["env"]
    with private_postgres() as postgres, private_valkey() as valkey:
        variables = {name: entry.get("value", "0f" * 32) for name, entry in manifest.items()} | {
            "PATH": f"{programs}{os.pathsep}{os.defpath}",
            "PORT": str(free_port()),
            "DATABASE_URL": postgres.url.replace("postgresql:", "postgres:"),
            "REDIS_URL": valkey.url,
            "SYNCSTEAD_PRIVATE_UPSTREAMS": "allow",
            "SYNCSTEAD_DATA_DIR": str(scratch / "never made"),
        }
        honcho = Syncstead(variables, [sys.executable, "-m", "honcho"], cwd=checkout)
        one_off = Syncstead(variables, [programs / "python", "-m", "app"], cwd=checkout)
        address = f"http://127.0.0.1:{variables['PORT']}"
        yield honcho, one_off, address, ConnectionPeaks(postgres, valkey)
    assert not (scratch / "never made").exists()


def add_connector(api, number, upstream):
    body = {"name": f"c{number}", "type": "scim", "settings": upstream.scim_settings()}
    api.post("/api/connectors", json=body).raise_for_status()
    config = {"pageSize": 200, "cronSchedule": "* * * * *"}
    api.put(f"/api/connectors/c{number}/sync-config/user", json=config).raise_for_status()


def busy_reader(api, number):
    for user in range(1, 21):
        api.get(f"/api/connectors/c{number % CONNECTORS}/resources?type=user").raise_for_status()
        api.get(
            f"/api/connectors/c{number % CONNECTORS}/resources/user/u-{user}"
        ).raise_for_status()


def test_two_workers_sync_several_connectors_at_once_within_the_connection_limits(platform):
    honcho, one_off, address, peaks = platform
    assert "up to date" in honcho.output("start", "release")
    one_off.output("user", "create", "ada@example.com", "--password-stdin", stdin="open sesame")
    api = one_off.api(address)
    with ExitStack() as stack:
        upstreams = [stack.enter_context(FaultyUpstream()) for _ in range(CONNECTORS)]
        formation = ("start", "--concurrency", "worker=2", "web", "worker", "clock")
        running = stack.enter_context(honcho.running(*formation))
        running.wait_until_ready(address)
        assert log_in(address, "ada@example.com", "open sesame")
        gates = [upstream.hold(page=2) for upstream in upstreams[:2]]
        for number, upstream in enumerate(upstreams):
            upstream.add_users(USERS)
            add_connector(api, number, upstream)
        for gate in gates:  # Both are held in the middle of a run, so each has its own worker.
            gate.wait_until_reached(120)

        streams = [stack.enter_context(api.stream("GET", "/sync/v1/events")) for _ in range(30)]
        assert {stream.status_code for stream in streams} == {200}
        with ThreadPoolExecutor(24) as pool:
            readers = [pool.submit(busy_reader, api, number) for number in range(24)]
            running.wait_until(lambda: peaks.sample() or any(r.done() for r in readers))
            for gate in gates:
                gate.release()
            running.wait_until(lambda: peaks.sample() or all(r.done() for r in readers))
        assert [reader.exception() for reader in readers] == [None] * 24

        def all_synced():
            peaks.sample()
            return all(live_resources(api, f"c{n}", "user") == USERS for n in range(CONNECTORS))

        running.wait_until(all_synced)
        running.wait_until(lambda: any_scheduled_run(api))
        asked = {"subject": "u-1", "connector": "c0", "resource": "chart", "action": "read"}
        assert (
            "no live, active membership" in api.post("/sync/v1/check", json=asked).json()["reason"]
        )
        assert "Traceback" not in running.log
        family = running.family()
        running.process.send_signal(signal.SIGTERM)
        wait_until(lambda: not any(map(is_alive, family)))

    print(f"Peak connections: PostgreSQL {peaks.postgres}, Redis {peaks.redis}")
    assert 4 < peaks.postgres <= CONNECTION_LIMIT
    assert 4 < peaks.redis <= CONNECTION_LIMIT


def any_scheduled_run(api):
    runs = api.get("/api/connectors/c0/runs?status=success").json()["data"]
    return any(run["trigger"] == "schedule" for run in runs)
