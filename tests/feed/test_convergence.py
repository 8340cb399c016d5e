"""Runs, webhooks and pushes write at once, while replicas page with small limits."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncstead_client import Replica
from tests.support.api_client import create_token, sync
from tests.support.faulty_upstream import FaultyUpstream, user
from tests.support.feed import by_external_id
from tests.support.mirrored import wait_until
from tests.support.sources import Shop, Source, products

ROUNDS = 6
NUMBERS = range(24)
OWNERS = ("ada", "bob", "cy")
UNGUARDED = {"removalGuard": None, "staleRetention": "0s", "pageSize": 5}


class Writers:
    """Runs and webhooks fight over hr.user; pushes and webhooks over shop.product."""

    def __init__(self, admin, upstream):
        self.admin, self.upstream = admin, upstream
        self.hr = Source(admin, "hr", "command", upstream.command_settings())
        self.shop = Shop(admin)
        self.shop.configure("product", removalGuard=None)
        self.run(random.Random(0))
        self.push(random.Random(0))

    def run(self, chance):
        self.upstream.clear("user")
        listed = chance.sample(NUMBERS, 18)
        self.upstream.put("user", *(user(n, owner=chance.choice(OWNERS)) for n in listed))
        assert sync(self.admin, "hr", **UNGUARDED)["status"] == "success"

    def push(self, chance):
        items = [products(n, owner=chance.choice(OWNERS))[0] for n in chance.sample(NUMBERS, 18)]
        self.shop.close(items[:14], 14, name=str(chance.random()))
        self.shop.delta(items[14:])
        deletion = self.shop.delete(*(f"p-{n}" for n in chance.sample(NUMBERS, 3)))
        assert self.shop.finish(deletion)["status"] == "success"

    def send_webhooks(self, chance):
        for source, resource_type in [(self.hr, "user"), (self.shop, "product")] * 3:
            event = {
                "action": chance.choice(["updated", "updated", "deleted"]),
                "resourceType": resource_type,
                "resourceId": f"{resource_type[0]}-{chance.choice(NUMBERS)}",
                "data": {"attributes": {"owner": chance.choice(OWNERS)}},
            }
            assert source.send(event).status_code == 200


def rounds_of(write, seed, halfway):
    chance = random.Random(seed)
    for number in range(ROUNDS):
        if number == ROUNDS // 2:
            halfway.set()
        write(chance)


def keep_pulling(replica, start, finished):
    start.wait()
    while not finished.wait(0.05):
        replica.pull()


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="12")
def test_every_replica_ends_equal_to_the_mirror(app, workspace_id, admin, live_server, tmp_path):
    def replica_for(subject, page_size):
        owned = {"ownerAttribute": "owner"} if subject else {}
        grants = [{"name": name, **owned} for name in ("hr.user", "shop.product")]
        token = create_token(app, workspace_id, "feed", subject=subject, aggregates=grants)
        path = tmp_path / f"{subject}-{page_size}.db"
        replicas.append((subject, Replica(live_server, token, path, page_size=page_size)))
        return replicas[-1][1]

    replicas = []
    at_once, halfway, finished, stop = (threading.Event() for _ in range(4))
    at_once.set()
    with FaultyUpstream() as upstream, ThreadPoolExecutor(12) as threads:
        writers = Writers(admin, upstream)
        try:
            follower = replica_for(None, 7)
            following = threads.submit(follower.follow, stop=stop)
            plans = [
                (None, 3, at_once),
                ("ada", 1, at_once),
                (None, 2, halfway),
                ("bob", 2, halfway),
            ]
            reading = [
                threads.submit(keep_pulling, replica_for(subject, page_size), start, finished)
                for subject, page_size, start in plans
            ]
            writes = (writers.run, writers.push, writers.send_webhooks)
            list(threads.map(rounds_of, writes, range(1, 4), [halfway] * 3))
            finished.set()
            for reader in reading:
                reader.result()
            mirror = {"hr.user": writers.hr.resources(), "shop.product": writers.shop.resources()}
            wait_until(lambda: held_by(follower) == expected_for(None, mirror))
        finally:
            for event in (halfway, finished, stop):
                event.set()
        following.result()

    for subject, replica in replicas:
        with replica:
            replica.pull()
            assert held_by(replica) == expected_for(subject, mirror)
    assert all(expected_for(None, mirror).values())


def held_by(replica):
    return {name: by_external_id(replica.list(name)) for name in replica.aggregates()}


def expected_for(subject, mirror):
    return {
        name: by_external_id(
            r for r in found.values() if subject in (None, r["attributes"]["owner"])
        )
        for name, found in mirror.items()
    }
