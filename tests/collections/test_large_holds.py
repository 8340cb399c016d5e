"""A hold of several batches: flagged, approved and dropped in steps that survive their process."""

import pytest

from app.collections.guard.holds import decide
from app.core.database import workspace_scope
from app.mirror.collections import find_collection
from app.mirror.models import APPROVE
from tests.support.api_client import api_client
from tests.support.dashboard import logged_in
from tests.support.faulty_upstream import user
from tests.support.guarded import Guarded, people
from tests.support.sources import Shop, Source, run_sql
from tests.support.transactions import Writes

MANY = 2100
BATCH = 1024


@pytest.fixture
def hr(app, workspace_id):
    guarded = Guarded(Shop(api_client(app, workspace_id)))
    snapshot(guarded, people(range(MANY + 1)))
    return guarded


@pytest.fixture
def writes(app, hr):
    return Writes(app, "connector_resource", "held_change")


def snapshot(guarded, records, total=None):
    for start in range(0, len(records), 1000):
        is_last = start + 1000 >= len(records)
        closing = {"final": True, "totalItems": total or len(records)} if is_last else {}
        job = guarded.push("full", records[start : start + 1000], snapshotId="s", **closing)
    return job


def work(guarded):
    while run_sql(guarded.source.app, "SELECT FROM guard_step"):
        guarded.decide_abandoned()


def approve_and_die(guarded, workspace_id):
    """As a request does whose process is killed after its first commit."""
    with guarded.source.app.app_context(), workspace_scope(workspace_id, initiator="ada"):
        return decide(find_collection(guarded.source.id, "user").id, APPROVE)


def inactive(guarded):
    statement = "SELECT count(*) FROM connector_resource WHERE profile->>'active' = 'false'"
    return run_sql(guarded.source.app, statement)[0][0]


def test_removals_are_flagged_dismissed_and_approved_in_batches(hr, writes):
    assert snapshot(hr, people([0]))["stats"]["held"] == hr.status()["heldRemovals"] == MANY
    assert hr.post("hold/dismiss")["dismissed"] == MANY
    assert hr.status()["heldRemovals"] == 0

    snapshot(hr, people([0]))
    assert hr.post("hold/approve")["staled"] == hr.source.count(stale="true") == MANY
    assert writes.most_in_one_transaction() <= BATCH


def test_changes_are_held_and_approved_in_batches(hr, writes):
    job = snapshot(hr, people(range(MANY + 1), active=False))
    assert job["stats"]["heldChanges"] == hr.status()["heldChanges"] == MANY + 1
    assert hr.post("hold/approve")["changed"] == inactive(hr) == MANY + 1
    assert not hr.status()["needsAttention"]
    assert writes.most_in_one_transaction() <= BATCH + 500


def test_losses_of_a_snapshot_that_does_not_add_up_are_judged_in_batches(hr, writes):
    job = snapshot(hr, people(range(MANY), active=False), total=5)
    assert job["stats"]["heldChanges"] == hr.status()["heldChanges"] == MANY
    assert hr.status()["heldRemovals"] == 0
    assert writes.most_in_one_transaction() <= BATCH


def test_a_worker_finishes_an_approval_and_the_dashboard_says_so_meanwhile(hr, app, workspace_id):
    snapshot(hr, people([0]))
    assert approve_and_die(hr, workspace_id).removals == MANY

    [problem] = hr.status()["problems"]
    assert "approved, and is being applied. Still to go: 1,100 removals" in problem["message"]
    browser = logged_in(app)
    page = browser.get(f"/connectors/{hr.source.id}/collections/user/hold").text
    assert ("Still to go: 1,100 removals" in page, "hold/dismiss" in page) == (True, False)
    assert "is decided" in browser.get(f"/connectors/{hr.source.id}").text
    refused = browser.post(
        f"/connectors/{hr.source.id}/collections/user/hold/dismiss", follow_redirects=True
    )
    assert ("It was approved by ada" in refused.text, "which applied" in refused.text) == (
        True,
        False,
    )

    hr.source.event("updated", max(hr.source.live()), {"displayName": "Seen since"})
    work(hr)
    assert (hr.source.count(stale="true"), hr.status()["problems"]) == (MANY - 1, [])
    authors = "SELECT DISTINCT source, source_id FROM resource_history WHERE action = 'staled'"
    assert run_sql(app, authors) == [("approval", "ada")]


def test_an_approval_covers_nothing_that_was_held_after_it(hr, workspace_id):
    snapshot(hr, people(range(MANY + 1), active=False))
    approve_and_die(hr, workspace_id)
    # Ids from u-900 on are the last that the approval comes to.
    hr.configure(removalGuard={"maxPercent": 1, "minCount": 5})
    hr.push("delta", people(range(900, 1000), email=False))
    work(hr)
    assert {kind for kinds in hr.held().values() for kind in kinds} == {"blanked"}
    assert (hr.status()["heldChanges"], inactive(hr)) == (100, MANY + 1 - 100)


def test_new_rules_drop_a_hold_in_batches_and_it_cannot_be_approved_meanwhile(hr, writes):
    snapshot(hr, people([0]))
    hr.configure(filterRules={"maxRecords": 50_000})
    assert hr.status()["heldRemovals"] == MANY - 1000
    assert (hr.post("hold/approve")["staled"], hr.source.count(stale="true")) == (0, 0)
    assert writes.most_in_one_transaction() <= BATCH


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
def test_a_run_that_dies_while_flagging_lets_no_remainder_past_the_guard(
    app, workspace_id, upstream
):
    upstream.add_users(1005)
    source = Source(api_client(app, workspace_id), "hr", "command", upstream.command_settings())
    guarded = Guarded(
        source, strategy="incremental", pageSize=1000, filterRules={"emailDomains": ["example.com"]}
    )
    guarded.work()
    for number in range(1, 1006):
        upstream.put("user", user(number) | {"email": "left@example.org"})

    with Writes(app, "connector_resource").dying_after(1000, "connector_resource"):
        assert guarded.sync()["status"] == "error"
    assert guarded.status()["heldRemovals"] == 1000

    assert guarded.work()["status"] == "success"
    assert (guarded.status()["heldRemovals"], source.count(stale="true")) == (1005, 0)
