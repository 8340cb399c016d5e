"""The subscription and the receiver in docs/subscriptions.md, run as they are printed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.api_client import created, listed
from tests.support.changes import deliver, person, team

MANUAL = (Path(__file__).parents[2] / "docs/subscriptions.md").read_text()


def test_the_receiver_verifies_and_acts_once_on_each_change(app, admin, hr, tmp_path):
    hr.users(person("ada"))
    for members in (["ada"], [], ["ada"]):
        hr.groups(team("admins", "ops"), team("ops", *members))
    wanted = json.loads(re.search(r"--json '(.*?)'", MANUAL, re.DOTALL)[1])
    made = created(admin.post("/api/subscriptions", json=wanted))
    path = f"/api/subscriptions/{made['id']}"
    (tmp_path / "receiver.py").write_text(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1])
    command = [sys.executable, "-m", "flask", "--app", "receiver", "run", "--port", "0"]
    variables = os.environ | {"SUBSCRIPTION_SECRET": made["secret"]}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    with subprocess.Popen(command, cwd=tmp_path, env=variables, **pipes) as receiver:
        try:
            found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in receiver.stderr)
            url = next(filter(None, found))[0] + httpx.URL(wanted["url"]).path
            admin.patch(path, json={"url": url})
            assert admin.post(f"{path}/test").json["ok"]
            hr.users(person("ada", active=False))
            deliver(app)
            admin.post(f"{path}/replay", json={"since": "2020-01-01"})
            deliver(app)
            admin.post(f"{path}/secret/rotate", json={"overlap": "0s"})
            under_another_secret = admin.post(f"{path}/test").json["delivery"]["response"]
        finally:
            receiver.terminate()
        printed = [line for line in receiver.stdout.read().splitlines() if "*" not in line]

    assert printed == ["End the sessions of ada", "Take ada out of admins"]
    assert listed(admin.get(f"{path}/deliveries"), "status").count("delivered") == 8
    assert under_another_secret == {"status": 401, "body": "The signature is wrong."}
