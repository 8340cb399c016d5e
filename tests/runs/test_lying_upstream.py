"""Syncs an upstream that lies, in each style of paging. See docs/chaos.md.

TEST_LYING_SEEDS=1-20 tries those seeds, and TEST_LYING_SEEDS=7 that one.
"""

import os
from itertools import cycle

import httpx
import pytest

from app.ingest.webhooks.refetch import refetch
from tests.support.api_client import create_token
from tests.support.lying import judge
from tests.support.lying.directory import GROUP, USER
from tests.support.lying.mass_lies import MASS_LIES
from tests.support.lying.plot import lies_of
from tests.support.lying.story import Story
from tests.support.lying.styles import STYLES
from tests.support.lying.webhooks import LATE, OUT_OF_ORDER
from tests.support.mirrored import execute
from tests.support.sources import run_sql

pytestmark = pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")

FEWEST_LYING_ROUNDS, MOST_LYING_ROUNDS = 3, 40
MOST_RUNS_IN_A_ROW = 50


def seeds():
    first, _, last = os.environ.get("TEST_LYING_SEEDS", "1").partition("-")
    return range(int(first), int(last or first) + 1)


class InThisProcess:
    """The API, and the workers' jobs done one by one, so that the judge can look after each run."""

    is_under_faults = False

    def __init__(self, app, token):
        self._app = app
        self._client = httpx.Client(
            transport=httpx.WSGITransport(app),
            base_url="http://localhost",
            headers={"Authorization": f"Bearer {token}"},
        )

    def request(self, method, path, **options):
        response = self._client.request(method, path, **options)
        assert response.is_success, response.text
        return response

    def work(self, connector):
        self._refetch(connector)
        for _ in range(MOST_RUNS_IN_A_ROW):
            if not execute(self._app):
                return
            self._refetch(connector)
            yield
        pytest.fail("The runs do not end.")

    def _refetch(self, connector):
        """The job stops after a second, and a worker would take it up again."""
        due = "SELECT 1 FROM webhook_refetch WHERE due_at <= now()"
        for _ in range(MOST_RUNS_IN_A_ROW):
            with self._app.app_context():
                refetch(connector["id"])
            if not run_sql(self._app, due):
                return
        pytest.fail("The fetches do not end.")


@pytest.fixture
def service(app, workspace_id):
    return InThisProcess(app, create_token(app, workspace_id, "admin"))


def broken_rules(story):
    return {violation.rule for violation in story.judge.violations}


@pytest.mark.parametrize("seed", seeds())
@pytest.mark.parametrize("style", STYLES)
def test_no_lie_makes_the_mirror_wrong_under_a_green_status(service, style, seed):
    every_lie = lies_of(STYLES[style]) | {LATE, OUT_OF_ORDER}
    with Story(service, style, seed) as story:
        story.first_sync()
        story.webhook_round()
        for rounds in range(1, MOST_LYING_ROUNDS + 1):
            story.lying_round()
            if rounds >= FEWEST_LYING_ROUNDS and story.journal.lies.keys() >= every_lie:
                break
        story.recover()
        story.honest_round()

    if violations := story.judge.violations:
        pytest.fail("\n".join(map(str, violations)), pytrace=False)
    assert story.journal.lies.keys() == every_lie


@pytest.mark.parametrize("seed", seeds())
@pytest.mark.parametrize("mass_changes", ["hold", "warn"])
def test_no_mass_lie_makes_the_mirror_wrong_under_a_green_status(service, mass_changes, seed):
    # The guard does not depend on the paging, so each seed has one style.
    style = list(STYLES)[(seed - 1 + 3 * (mass_changes == "warn")) % len(STYLES)]
    with Story(service, style, seed, mass_changes) as story:
        story.first_sync()
        for number, lies in enumerate(zip(MASS_LIES[USER], cycle(MASS_LIES[GROUP]))):
            # Other lies raise warnings of their own, which would excuse a guard that slept.
            story.mass_lying_round(lies, among_others=False)
            if (number + seed) % 3 == 2:
                story.mass_lying_round(lies)
            story.recover()

    if violations := story.judge.violations:
        pytest.fail("\n".join(map(str, violations)), pytrace=False)
    assert story.journal.lies.keys() >= {*MASS_LIES[USER], *MASS_LIES[GROUP]}


def test_the_judge_notices_each_kind_of_mass_lie_while_the_guard_is_off(service):
    with Story(service, "command", seed=1) as story:
        story.first_sync()
        for lie in ("everyone deactivated", "every group emptied", "every name blanked"):
            story.judge.forget_violations()
            story.mass_lying_round([lie], among_others=False)
            assert broken_rules(story) == {judge.WRONG_UNDER_GREEN}, lie


def test_the_judge_notices_a_mirror_that_is_wrong(service):
    with Story(service, "command", seed=1) as story:
        story.first_sync()
        assert broken_rules(story) == set()
        # Syncstead is served a directory without this user, while the judge's still has her.
        ids = story.directory.ids
        story.directory.ids = lambda *arguments: [i for i in ids(*arguments) if i != "u-1"]
        story.recover()

    assert "u-1" in ids(USER)
    assert broken_rules(story) == {
        judge.WRONGLY_REMOVED,
        judge.WRONG_UNDER_GREEN,
        judge.NOT_RECOVERED,
    }
