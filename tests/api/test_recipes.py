"""Runs the examples in docs/queries.md."""

import json
import os
import re
import subprocess
from pathlib import Path

from tests.support.api_client import create_token
from tests.support.browser import live_server  # noqa: F401
from tests.support.company import Company

PAGE = (Path(__file__).parents[2] / "docs" / "queries.md").read_text()


def shortened_like(shown, answer):
    if isinstance(shown, dict) and isinstance(answer, dict):
        return {name: shortened_like(shown[name], answer[name]) for name in shown}
    if isinstance(shown, list) and len(shown) == len(answer):
        return [shortened_like(*pair) for pair in zip(shown, answer, strict=True)]
    return answer


def test_each_recipe_gives_the_answer_that_is_shown(app, workspace_id, admin, live_server):  # noqa: F811
    hr = Company(admin).fill()
    helper, *recipes = re.findall(r"^```sh\n(.*?)^```", PAGE, re.M | re.S)
    answers = list(map(json.loads, re.findall(r"^```json\n(.*?)^```", PAGE, re.M | re.S)))
    variables = {
        "PATH": os.environ["PATH"],
        "SYNCSTEAD": live_server,
        "TOKEN": create_token(app, workspace_id, "connector:read"),
        "ADMIN_TOKEN": create_token(app, workspace_id, "admin"),
    }

    def run(recipe, **more):
        command = ["sh", "-ec", helper + recipe]
        return json.loads(subprocess.check_output(command, env=variables | more, timeout=60))

    given = [run(recipe) for recipe in recipes]

    assert len(answers) == 7
    assert shortened_like(answers, given) == answers
    assert run(recipes[0], TOKEN=given[-1]["token"])["data"] == given[0]["data"]
    section = PAGE.partition("| Filter | Matches |")[2].partition("\n\n")[0]
    filters = re.findall(r"^\| `(.*?)` \|", section, re.M)
    matches = [hr.ids(type="user", filter=text) for text in filters]
    assert matches == [["ann"], ["left", "jose", "sean"], [], [], ["jose"]]
