"""Which changes of state raise an alert, and that each raises one."""

import pytest

from app.accounts.workspaces import set_suspended
from app.collections.guard.holds import dismiss_hold
from app.collections.models import SyncConfig
from app.connectors.models import Connector
from app.connectors.shares import NewShare, create_share
from app.core.database import workspace_scope
from app.mirror.collections import ensure_collection
from app.mirror.models import Collection
from app.ops.alerts.destinations import DestinationChanges, delete_destination, update_destination
from tests.support.alerts import Receiver
from tests.support.api_client import create_workspace
from tests.support.cleanup import backdate
from tests.support.mirrored import Mirrored
from tests.support.runs import all_runs

BUSY = {"success": False, "error": "the database is busy"}


@pytest.fixture
def upstream(upstream):
    """With a user, since an empty listing has an alert of its own."""
    upstream.add_users(1)
    return upstream


@pytest.fixture
def news(app, in_workspace, receiver):
    """Gives the types of the alerts that arrive in a scheduler's round."""
    receiver.subscribe()
    return lambda: [alert["type"] for alert in receiver.news(app)]


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
def test_only_the_last_attempt_raises_an_alert_and_recovery_another(
    mirror, upstream, receiver, news
):
    upstream.reply(BUSY)
    mirror.sync()
    mirror.finish(all_runs()[-1].id)
    assert news() == []

    last_id = mirror.finish(all_runs()[-1].id).id
    assert news() == ["sync.failed"]
    data = receiver.requests[0].json["data"]
    assert (data["runId"], data["attempt"], data["resourceType"]) == (str(last_id), 3, "user")
    assert data["message"].startswith("Directory, user: ")
    assert "the database is busy" in data["message"]

    upstream.fail(401)
    mirror.sync()
    assert news() == []

    upstream.heal()
    mirror.sync()
    assert (news(), news()) == (["sync.recovered"], [])


def test_a_failure_that_a_retry_mends_raises_nothing(mirror, upstream, news):
    upstream.reply(BUSY, times=1)
    mirror.sync()
    assert news() == []

    assert mirror.sync().status == "success"
    assert news() == []


def test_failures_that_triggers_keep_from_being_final_are_announced(mirror, upstream, news):
    upstream.reply(BUSY)

    assert [mirror.sync().final for _ in range(3)] == [False] * 3

    assert news() == ["sync.failed"]


def test_a_success_between_two_failures_that_nobody_saw_is_no_recovery(mirror, upstream, news):
    upstream.fail(401, times=1)
    mirror.sync()
    assert news() == ["sync.failed"]

    mirror.sync()
    upstream.fail(401, times=1)
    mirror.sync()
    assert news() == []

    mirror.sync()
    assert news() == ["sync.recovered"]


def test_each_freshness_level_is_announced_once_and_then_the_recovery(mirror, news):
    mirror.sync()
    assert news() == []

    # The success stays as it is, as it would while time passes.
    backdate(Collection.last_success_at, hours=5)
    for thresholds, level in [
        (["4h", "6h", "7h"], "warning"),
        (["3h", "4h", "7h"], "outdated"),
        (["2h", "3h", "4h"], "critical"),
    ]:
        mirror.configure(stalenessThresholds=thresholds)
        assert (news(), news()) == ([f"freshness.{level}"], [])

    mirror.configure(stalenessThresholds=None)
    assert news() == []
    mirror.sync()
    assert news() == ["sync.recovered"]


def test_levels_passed_unseen_give_one_alert_and_failure_with_age_one_recovery(
    mirror, upstream, news
):
    mirror.sync()
    backdate(Collection.last_success_at, days=2)
    upstream.fail(401, times=1)
    mirror.sync()
    assert news() == ["sync.failed", "freshness.critical"]

    mirror.sync()
    assert news() == ["sync.recovered"]


def test_a_collection_that_never_succeeds_grows_overdue_from_its_set_up(mirror, receiver, news):
    mirror.configure("user")
    mirror.configure("group", enabled=False)
    assert news() == []

    backdate(SyncConfig.created_at, hours=2)

    assert news() == ["freshness.outdated"]
    assert "never been a success" in receiver.requests[0].json["data"]["message"]


def test_each_new_hold_is_announced_once(mirror, upstream, receiver, news):
    upstream.add_users(3)
    mirror.sync()
    upstream.clear("user")

    mirror.sync()
    assert news() == ["removals.held", "sync.warning"]
    assert receiver.requests[0].json["data"]["heldRemovals"] == 3
    mirror.sync()
    assert news() == []

    dismiss_hold(mirror.collection())
    assert news() == []
    mirror.sync()
    assert news() == ["removals.held"]


def test_a_push_connector_is_silent_before_its_first_push_and_after_its_last(news):
    shop = Mirrored("push", {}, name="Shop")
    Mirrored("csv", {}, name="Files")
    assert news() == []
    backdate(Connector.created_at, minutes=20)
    assert (news(), news()) == (["push.silent"], [])

    ensure_collection(shop.connector, "product")
    backdate(Collection.last_success_at, seconds=0)
    assert news() == ["sync.recovered"]

    backdate(Collection.last_success_at, hours=2)
    assert (news(), news()) == (["push.silent"], [])


def test_a_destination_gets_only_the_events_that_it_chose(app, mirror, upstream, receiver):
    receiver.subscribe(events=["sync.recovered"])
    upstream.fail(401, times=1)
    mirror.sync()
    assert receiver.news(app) == []

    mirror.sync()
    receiver.news(app)
    assert receiver.events() == ["sync.recovered"]


def test_a_first_destination_is_told_what_is_wrong_already(app, mirror, upstream, receiver):
    upstream.fail(401)
    mirror.sync()

    for _ in range(2):
        destination_id = receiver.subscribe().destination.id
        assert len(receiver.news(app)) == 1
        delete_destination(destination_id)


def test_a_destination_that_joins_during_an_outage_is_told_of_it(mirror, upstream, news):
    upstream.fail(401, times=1)
    mirror.sync()
    assert news() == ["sync.failed"]

    with Receiver() as added, Receiver() as widened:
        added.subscribe()
        narrow = widened.subscribe(events=["sync.recovered"]).destination.id
        assert news() == news() == []
        assert (added.events(), widened.events()) == (["sync.failed"], [])
        update_destination(narrow, DestinationChanges(events=["sync.failed", "sync.recovered"]))
        news()
        mirror.sync()
        assert news() == ["sync.recovered"]
        assert added.events() == widened.events() == ["sync.failed", "sync.recovered"]


def test_neither_the_reader_of_a_share_nor_a_suspended_workspace_is_alerted(
    app, mirror, upstream, news
):
    reader_id = create_workspace(app, "reader")
    upstream.fail(401)
    mirror.sync()
    create_share(mirror.connector, NewShare(workspace="reader", resource_types=["user"]))
    with Receiver() as readers:
        with app.app_context(), workspace_scope(reader_id):
            readers.subscribe()

        set_suspended("default", True)
        assert news() == []
        set_suspended("default", False)
        assert news() == ["sync.failed"]
        assert readers.requests == []
