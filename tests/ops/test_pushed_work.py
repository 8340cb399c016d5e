"""What the heartbeat, the clean-up, alerts and metrics do for sources that push."""

import pytest

from app.core.jobs import SHORT, job_queue
from tests.support.api_client import api_client
from tests.support.cleanup import clean_up_now
from tests.support.processes import QUICK
from tests.support.sources import Shop, products, run_sql


@pytest.fixture
def shop(app, workspace_id):
    return Shop(api_client(app, workspace_id))


def test_an_open_snapshot_keeps_its_pages_through_a_clean_up(app, shop):
    shop.finish(shop.delta(products(1, 2, 3, 4)))
    shop.finish(shop.full(products(1, 2), snapshotId="s"))

    assert clean_up_now(app) == {}

    shop.finish(shop.close(products(3), total=3))
    assert shop.stale() == {"p-4"}


def test_an_abandoned_snapshot_goes_and_closing_it_late_marks_nothing_stale(app, shop):
    shop.finish(shop.delta(products(1, 2, 3, 4)))
    shop.finish(shop.full(products(1, 2), snapshotId="s"))
    run_sql(app, "UPDATE push_snapshot SET extended_at = now() - interval '2 days'")

    assert clean_up_now(app) == {"snapshots": 1}

    shop.finish(shop.close(products(3), total=3))
    assert shop.stale() == set()


def test_old_jobs_and_webhook_deliveries_go(app, shop):
    shop.finish(shop.delta(products(1)))
    shop.finish(shop.delta(products(2)))
    shop.event("created", "u-1", {"displayName": "Ada"})
    run_sql(app, "UPDATE push_job SET ended_at = now() - interval '91 days'")
    run_sql(app, "UPDATE webhook_delivery SET received_at = now() - interval '91 days'")

    assert clean_up_now(app) == {"push_jobs": 1, "webhook_deliveries": 1}


@pytest.mark.environment(**QUICK)
def test_a_job_whose_wake_was_lost_shows_in_the_metrics_until_the_heartbeat_puts_it_back(
    app, shop, processes
):
    accepted = shop.delta(products(1))
    with app.app_context():
        job_queue(SHORT).empty()
    assert 'syncstead_queue_depth{queue="push_jobs"} 1.0' in shop.admin.get("/metrics").text

    processes.worker("short")
    processes.scheduler()

    processes.wait_until(lambda: shop.job(accepted)["status"] == "success")
