import os
import signal
import socket
import stat
from urllib.parse import urlsplit

import pytest

from app.cli.processes import is_alive
from tests.support.commands import (
    ForkedSyncstead,
    check_demo,
    embedded_servers,
    live_resources,
    log_in,
    scratch_folder,
)
from tests.support.mirrored import wait_until


def trigger(api):
    return api.post("/api/connectors/demo/sync-config/group/trigger", json={"wait": False}).json()


def sync_the_demo(running, api):
    path = f"/api/runs/{trigger(api)['runId']}"
    running.wait_until(lambda: api.get(path).json()["endedAt"])
    assert api.get(path).json()["status"] == "success"


def demo_port(api):
    return urlsplit(api.get("/api/connectors/demo").json()["settings"]["baseUrl"]).port


class TestWhileTheDemoRuns:
    @pytest.fixture(scope="class")
    @staticmethod
    def demo():
        with scratch_folder() as scratch:
            folder = scratch / "my data"
            command = ForkedSyncstead({"SYNCSTEAD_DATA_DIR": str(folder), "LC_ALL": "C"})
            with command.running("start", "--demo", "--port", "0") as running:
                running.command, running.folder = command, folder
                running.api = check_demo(running, command)
                yield running

    def test_the_terminal_stays_calm(self, demo):
        assert not any(word in demo.log for word in ("Traceback", "WARNING", "ERROR", "gunicorn"))

    def test_the_key_is_readable_by_its_owner_alone(self, demo):
        assert stat.S_IMODE((demo.folder / "secret-key").stat().st_mode) == 0o600

    def test_a_second_start_on_the_folder_is_refused_in_one_line(self, demo):
        line = demo.command.refusal("start", "--port", "0")
        assert f"already running from {demo.folder} (process {demo.process.pid})" in line

    def test_the_key_is_not_rotated_under_it(self, demo):
        assert "already running" in demo.command.refusal("rotate-key")

    def test_commands_share_its_servers_and_leave_them_running(self, demo):
        before = [server.process() for server in embedded_servers(demo.folder)]
        assert "demo.group: " in demo.command.output("sync", "demo", "group")
        assert all(is_alive(process) for process in before)

    def test_whatever_dies_is_started_again(self, demo):
        words = ("create_web_app", "demo.server", "short", "scheduler", "valkey", "bin/postgres")
        victims = {word: demo.child(word) for word in words}
        web_workers = victims["create_web_app"].children()
        for victim in victims.values():
            victim.kill()
        demo.wait_until(lambda: all(demo.child(w) not in (None, victims[w]) for w in words))
        assert not any(map(is_alive, web_workers))
        demo.wait_until_ready()
        sync_the_demo(demo, demo.api)

    def test_ctrl_c_leaves_nothing_running_and_the_demo_can_still_be_synced(self, demo):
        assert demo.stop(signal.SIGINT) == 0
        assert demo.log.endswith("Syncstead has stopped.\n")
        assert not any(server.socket_folder.exists() for server in embedded_servers(demo.folder))
        assert "demo.group: " in demo.command.output("sync", "demo", "group")


def test_after_a_hard_kill_it_starts_again_with_its_data_and_what_is_left_of_its_demo(
    embedded, data_folder
):
    with embedded.running("start", "--demo", "--port", "0") as first:
        api = check_demo(first, embedded)
        address, login = (
            first.printed("Address"),
            (first.printed("Email"), first.printed("Password")),
        )
        former_port = demo_port(api)
        assert api.delete("/api/connectors/clinic").is_success
        directory = first.child("demo.server")
        orphans = first.family()
        first.process.kill()
        first.process.wait()
    if is_alive(directory):
        directory.terminate()
    wait_until(lambda: not is_alive(directory))

    with (
        socket.create_server(("127.0.0.1", former_port)),
        embedded.running("start", "--port", str(urlsplit(address).port)) as second,
    ):
        second.wait_until_ready()
        assert "Password:" not in second.log
        assert log_in(address, *login)
        assert live_resources(api, "demo", "user") >= 4990
        assert demo_port(api) != former_port
        assert api.get("/api/connectors/clinic").status_code == 404
        sync_the_demo(second, api)
        assert live_resources(api, "demo", "group") == 100
        assert second.stop(signal.SIGTERM) == 0
    assert [orphan for orphan in orphans if is_alive(orphan)] == []


def test_a_port_in_use_gets_one_line_before_any_server_starts(embedded, data_folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"Port {port} is in use" in embedded.refusal("start", "--port", str(port))
    assert not (data_folder / "postgres").exists()


def test_a_stop_during_the_first_start_leaves_a_folder_that_works(embedded, data_folder):
    with embedded.running("start", "--port", "0") as running:
        running.wait_until((data_folder / "postgres").exists)
        os.killpg(running.process.pid, signal.SIGINT)
        assert running.process.wait(90) == 0
    assert not any(server.process() for server in embedded_servers(data_folder))
    assert "up to date" in embedded.output("migrate")
