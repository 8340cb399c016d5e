from datetime import timedelta

from app.core.clock import now
from app.core.database import action, maintenance_scope
from app.ingest import upkeep
from tests.support.sources import products, run_sql


def call(app, function, *arguments):
    with app.app_context(), maintenance_scope(), action():
        return function(*arguments)


def test_old_jobs_go_but_not_unfinished_ones_nor_a_connectors_latest(shop):
    soon = now() + timedelta(minutes=1)
    shop.delta(products(1)), shop.delta(products(2))
    shop.finish(shop.delta(products(3)))
    assert call(shop.app, upkeep.delete_old_jobs, now() - timedelta(days=1)) == 0
    assert [call(shop.app, upkeep.delete_old_jobs, soon, 1) for _ in range(3)] == [1, 1, 0]

    shop.delta(products(4, 5)), shop.delta(products(6))
    assert call(shop.app, upkeep.delete_old_jobs, soon) == 1
    backlog = call(shop.app, upkeep.backlog)
    assert (backlog.jobs, backlog.items) == (2, 3)


def test_old_deliveries_go(shop):
    shop.send({})
    between = now()
    shop.send({})
    assert [call(shop.app, upkeep.delete_old_deliveries, between) for _ in range(2)] == [1, 0]


def test_a_snapshot_that_was_abandoned_marks_nothing_when_it_is_closed_after_all(shop):
    shop.full(products(1, 2, 3))
    shop.finish(shop.full(products(1), snapshotId="s"))
    assert call(shop.app, upkeep.delete_abandoned_snapshots) == 0
    run_sql(shop.app, "UPDATE push_snapshot SET extended_at = now() - interval '2 days'")
    assert call(shop.app, upkeep.delete_abandoned_snapshots) == 1
    assert run_sql(shop.app, "SELECT count(*) FROM listing_page") == [(0,)]

    assert "but 1 arrived" in shop.finish(shop.close(products(2), total=2))["warning"]
    assert shop.stale() == set()
