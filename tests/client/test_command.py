"""The package by itself: `-I -S` leaves Python nothing but its standard library and the client."""

import json
import signal
import subprocess
import sys
import tomllib

from tests.support.commands import CHECKOUT

CLIENT = CHECKOUT / "client"
PROJECT = tomllib.loads((CLIENT / "pyproject.toml").read_text())["project"]


def start(token, *arguments):
    module, function = PROJECT["scripts"]["syncstead-changes"].split(":")
    script = (
        "import sys; sys.path.append(sys.argv.pop(1));"
        f"from {module} import {function}; sys.exit({function}())"
    )
    return subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", script, CLIENT / "src", *arguments],
        env={"SYNCSTEAD_TOKEN": token},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would otherwise pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_it_prints_json_lines_resumes_and_follows(tenant, live_server, token_for, path):
    assert PROJECT["dependencies"] == []
    arguments = (token_for("ada"), live_server, "tenant.role", "--path", path)
    printed, complaint = start(*arguments).communicate(timeout=60)
    assert complaint == ""
    assert [json.loads(line)["entity"]["externalId"] for line in printed.splitlines()] == ["nurse"]

    with start(*arguments, "--follow") as following:
        try:
            tenant.delete("role", "nurse")
            assert json.loads(following.stdout.readline())["type"] == "delete"
        finally:
            following.send_signal(signal.SIGINT)
        assert following.communicate(timeout=60) == ("", "")


def test_a_failure_is_one_line_without_the_token(live_server):
    command = start("ss_device_unknown", live_server)
    printed, complaint = command.communicate(timeout=60)

    assert (command.returncode, printed, complaint.count("\n")) == (1, "", 1)
    assert "revoked" in complaint
    assert "ss_device" not in complaint
