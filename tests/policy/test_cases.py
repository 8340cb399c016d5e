"""Runs cases.json against the server, the Python replica and the browser's."""

import json
from datetime import timedelta
from pathlib import Path

import pytest

from app.core.clock import now

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
OUTCOMES = {True: "allows it.", False: "does not hold."}


def named(section):
    return pytest.mark.parametrize("case", CASES[section], ids=lambda case: case["name"])


def test_conditions(askers):
    given = CASES["conditions"]
    # What cannot be decided stays so under a negation, and all else turns round.
    cases = [
        form
        for condition, outcome in given["cases"]
        for form in ((condition, outcome), ({"!": [condition]}, negated(outcome)))
    ]
    permissions = [
        {"resource": "case", "action": str(number), "condition": condition}
        for number, (condition, _) in enumerate(cases)
    ]
    askers.store(
        given["records"] | {"role": {"tester": {"permissions": permissions}}}, given["stale"]
    )
    askers.take_token()

    answers = askers.decisions([one | {"attributes": given["attributes"]} for one in permissions])

    for asker, decisions in answers.items():
        for (condition, outcome), decision in zip(cases, decisions, strict=True):
            ending = OUTCOMES.get(outcome, f"cannot be decided: {outcome}.")
            assert decision["reason"].endswith(ending), (asker, condition)
            assert decision["allowed"] is (outcome is True), (asker, condition)


def negated(outcome):
    return outcome if isinstance(outcome, str) else not outcome


@named("checks")
def test_checks(askers, case):
    askers.store(CASES["usualRecords"] | case.get("records", {}), case.get("stale"))
    askers.take_token(**case.get("token", {}))
    expected = [{name: ask[name] for name in ("allowed", "reason")} for ask in case["asks"]]

    answers = askers.decisions(case["asks"])

    assert answers == dict.fromkeys(answers, expected)


@named("memberships")
def test_memberships(askers, case):
    askers.store(case["records"], case.get("stale"))
    askers.take_token()
    asks = [{"transitive": False, "includeInactive": True} | ask for ask in case["asks"]]
    expected = [ask["isMember"] for ask in asks]

    answers = askers.memberships(asks)

    assert answers == dict.fromkeys(answers, expected)


def test_freshness(askers):
    askers.store(
        CASES["usualRecords"] | {"profile": {"p": {"settings": {"offlineEnabled": False}}}}
    )
    askers.take_token()
    for case in CASES["freshness"]:
        age = case["sourceSeconds"]
        askers.source.succeeded_at(None if age is None else now() - timedelta(seconds=age))
        askers.let_pass(0)
        askers.pull()
        askers.let_pass(case["copySeconds"])

        python, browser = askers.python.freshness(), askers.browser.freshness()
        page = askers.server.get("/sync/v1/pull?aggregate=tenant.role").json["data"]
        decisions = askers.decisions([{"resource": "chart", "action": "read"}])

        levels = (case["level"], case["serverLevel"], case["ownLevel"])
        assert (python.level, python.server_level, python.own_level) == levels, case
        assert (browser["level"], browser["serverLevel"], browser["ownLevel"]) == levels, case
        assert page["freshness"]["level"] == case["serverLevel"], case
        assert {asker: decision["allowed"] for asker, [decision] in decisions.items()} == {
            "server": case["serverLevel"] == "fresh",
            "python": case["level"] == "fresh",
            "browser": case["level"] == "fresh",
        }, case
