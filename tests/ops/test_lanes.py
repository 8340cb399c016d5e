"""What is slow on the short queue keeps nothing else on it waiting."""

from tests.support.api_client import api_client, sync
from tests.support.faulty_upstream import FaultyUpstream, user
from tests.support.processes import Processes
from tests.support.sources import Shop, Source, products
from tests.support.transactions import collection_locked, waiting_for_locks


def synced(admin, name, upstream):
    source = Source(admin, name, "command", upstream.command_settings())
    sync(admin, source.id)
    return source


def test_a_push_and_a_quick_fetch_are_done_while_slow_fetches_and_a_chore_wait(
    app, workspace_id, environment, upstream
):
    admin = api_client(app, workspace_id)
    shop, stuck = Shop(admin), Shop(admin, "stuck")
    stuck.finish(stuck.delta(products(1)))
    stuck.configure("product", attributeRules={"exclude": ["title"]})
    with (
        FaultyUpstream() as quick_upstream,
        Processes(environment) as processes,
        collection_locked(environment, stuck.id),
    ):
        upstream.add_users(2), quick_upstream.add_users(1)
        slow = [synced(admin, f"slow-{number}", upstream) for number in range(3)]
        quick = synced(admin, "quick", quick_upstream)
        quick_upstream.put("user", user(1, desk=7))
        gate = upstream.hold(kind="get", times=None)
        processes.worker("short")
        for source in slow:
            source.event("updated", "u-1")
        processes.wait_until(lambda: len(upstream.requests_of("get")) == 3)
        processes.wait_until(lambda: waiting_for_locks(environment))
        slow[0].event("updated", "u-2")

        pushed = shop.delta(products(1))
        quick.event("updated", "u-1")
        processes.wait_until(lambda: shop.job(pushed)["status"] == "success")
        processes.wait_until(lambda: quick.resources()["u-1"]["attributes"] == {"desk": 7})

        # Had a slow fetch been given up to make room, a run would be queued in its place.
        assert [source.runs("id", status="queued") for source in slow] == [[]] * 3
        assert len(upstream.requests_of("get")) == 3
        gate.release()
        processes.wait_until(lambda: len(upstream.requests_of("get")) == 4)
