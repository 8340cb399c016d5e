import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.collections.lookup import clear_cache
from app.collections.models import Run
from app.connectors.shares import NewShare, create_share
from app.core.clock import now
from app.core.database import db
from app.core.settings import Settings
from app.factory import create_app
from app.mirror.models import Collection
from app.runs.controls import cancel_run
from tests.support.api_client import api_client, create_workspace
from tests.support.cleanup import backdate, clean_up_now
from tests.support.runs import all_runs

USERS = {"connector": "directory", "resource_type": "user"}


class Scrape:
    def __init__(self, app, workspace_id):
        # In a thread, so that the request does not share the test's app context.
        with ThreadPoolExecutor() as pool:
            client = api_client(app, workspace_id, "connector:read")
            response = pool.submit(client.get, "/metrics").result()
        assert response.status_code == 200, response.text
        self.text = response.text
        families = text_string_to_metric_families(response.text)
        self._samples = [sample for family in families for sample in family.samples]

    def __call__(self, name, **labels):
        [value] = [
            sample.value
            for sample in self._samples
            if sample.name == f"syncstead_{name}" and labels.items() <= sample.labels.items()
        ]
        return value


def test_a_collections_freshness_resources_and_queue_are_shown(app, workspace_id, mirror, upstream):
    upstream.add_users(5)
    mirror.sync()
    upstream.remove("user", "u-1")
    mirror.sync()
    upstream.clear("user")
    mirror.sync()
    backdate(Collection.last_success_at, hours=2)
    mirror.configure("group")
    backdate(Run.due_at, minutes=5)

    metric = Scrape(app, workspace_id)

    assert [metric("freshness_level", level=n, **USERS) for n in ("fresh", "outdated")] == [0, 1]
    assert metric("freshness_level", level="never", resource_type="group") == 1
    assert 7200 <= metric("freshness_overdue_seconds", **USERS) < 7300
    assert 7200 <= now().timestamp() - metric("last_success_timestamp_seconds", **USERS) < 7300
    assert [metric("resources", state=state, **USERS) for state in ("live", "stale")] == [4, 1]
    assert (metric("held_removals", **USERS), metric("resource_changes_total", **USERS)) == (4, 6)
    assert metric("queue_depth", queue="runs") == 1
    assert 300 <= metric("queue_wait_seconds", queue="runs") < 400
    assert metric("process_up", role="scheduler") == 0


def test_a_waiting_run_counts_as_queued_once_its_wait_is_over(app, workspace_id, mirror, upstream):
    upstream.throttle(retry_after=800)
    mirror.sync()
    metric = Scrape(app, workspace_id)
    assert (metric("queue_depth", queue="runs"), metric("run_in_progress", **USERS)) == (0, 1)

    backdate(Run.due_at, minutes=20)

    metric = Scrape(app, workspace_id)
    assert metric("queue_depth", queue="runs") == 1
    assert metric("queue_wait_seconds", queue="runs") >= 400


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
def test_counters_count_a_resumed_run_once_and_outlast_the_clean_up(
    app, workspace_id, mirror, upstream
):
    upstream.add_users(20)
    mirror.configure(pageSize=10)
    upstream.reply({"success": False, "error": "busy"}, page=2, times=1)
    mirror.sync()
    assert Scrape(app, workspace_id)("last_run_failed") == 1
    mirror.finish(all_runs()[-1].id)
    mirror.sync()
    mirror.preview()
    cancel_run(mirror.trigger())
    backdate(Run.ended_at, days=100)
    assert clean_up_now(app)["runs"] == 4

    metric = Scrape(app, workspace_id)

    assert [metric("runs_total", status=s) for s in ("success", "error", "cancelled")] == [2, 1, 1]
    assert [metric("run_records_total", outcome=o) for o in ("added", "unchanged")] == [20, 20]
    assert metric("run_seconds_total") > 0
    assert metric("cleanup_rows_deleted", task="runs") == 4
    assert metric("cleanup_duration_seconds", task="runs") > 0
    assert now().timestamp() - metric("cleanup_last_success_timestamp_seconds", task="runs") < 100


def test_another_process_sees_the_lookups_and_clearing_the_cache_keeps_their_counts(
    app, environment, workspace_id, mirror, upstream
):
    upstream.add_users(2)
    mirror.sync()
    client = api_client(app, workspace_id)
    paths = [f"/api/connectors/directory/resources/user/u-{number}" for number in (1, 1, 1, 2, 1)]
    with ThreadPoolExecutor(1) as pool:
        told = [answer.headers["X-Cache"] for answer in pool.map(client.get, paths)]
    assert told == ["miss", "hit", "hit", "miss", "hit"]
    clear_cache(mirror.connector)
    other = create_app(Settings.from_environment(environment))

    metric = Scrape(other, workspace_id)

    assert [metric("cache_lookups_total", result=result) for result in ("hit", "miss")] == [3, 2]
    assert metric("redis_up") == 1
    with other.app_context():
        db.engine.dispose()


@pytest.mark.environment(REDIS_URL="unix:///nonexistent/redis.sock")
def test_metrics_are_given_while_redis_is_down(app, workspace_id, mirror):
    mirror.sync()

    metric = Scrape(app, workspace_id)

    assert (metric("redis_up"), metric("runs_total", status="success")) == (0, 1)
    assert "syncstead_cache_lookups_total{" not in metric.text


def test_another_workspace_sees_nothing_of_it_even_through_a_share(app, mirror):
    reader_id = create_workspace(app, "reader")
    mirror.configure()
    create_share(mirror.connector, NewShare(workspace="reader", resource_types=["user"]))

    metric = Scrape(app, reader_id)

    assert "connector=" not in metric.text
    assert metric("queue_depth", queue="runs") == 0


def test_the_manual_names_every_metric_and_no_other(app, workspace_id):
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()

    served = re.findall(r"# TYPE (\S+)", Scrape(app, workspace_id).text)

    assert set(re.findall(r"syncstead_\w+", manual)) == set(served)
