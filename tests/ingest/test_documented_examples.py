import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.browser import live_server  # noqa: F401
from tests.support.processes import Processes
from tests.support.sources import Source

DOCS = Path(__file__).parents[2] / "docs"
INTERPRETERS = {"sh": ["sh", "-e"], "python": [sys.executable]}


def example(page, language):
    (code,) = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)
    return code


@pytest.fixture
def run_example(live_server, tmp_path):  # noqa: F811
    def run(page, language, **variables):
        variables |= {"SYNCSTEAD": live_server, "PATH": os.environ["PATH"]}
        command = [*INTERPRETERS[language], "-c", example(page, language)]
        subprocess.run(command, env=variables, cwd=tmp_path, check=True, timeout=120)

    return run


def test_the_webhook_examples_create_and_rename_a_user(shop, run_example):
    for language, name in (("sh", "Ada"), ("python", "Ada Example")):
        run_example("webhooks.md", language, CONNECTOR=shop.id, SECRET=shop.secret)
        stored = shop.resources()["u-7"]
        assert (stored["displayName"], stored["email"]) == (name, "ada@example.com")


def test_the_pushing_example_loads_and_maintains_a_catalogue(shop, environment, run_example):
    shop.delta([{"id": "discontinued"}])
    with Processes(environment) as processes:
        processes.worker("short")
        run_example("pushing.md", "python", TOKEN=shop.token)
    assert (shop.count(stale="false"), shop.stale()) == (1199, {"discontinued"})
    assert shop.resources()["1"]["attributes"] == {"price": 7}


def test_the_upload_example_stores_its_file(admin, run_example, tmp_path):
    hr = Source(admin, "hr", "csv")
    token = admin.post("/api/tokens", json={"name": "hr", "scopes": ["connector:update"]})
    (tmp_path / "staff.csv").write_text(example("upstreams/csv.md", "csv"))
    run_example("upstreams/csv.md", "sh", TOKEN=token.json["token"])
    hr.drain()
    assert hr.resources()["007"]["attributes"] == {"Office": "Lyon", "groups": ["sales", "staff"]}
