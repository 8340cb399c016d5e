"""Webhooks to a collection whose lock another has."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from uuid import UUID

import pytest

from app.core.database import db, workspace_scope
from app.ingest.webhooks.waiting import apply_waiting
from app.mirror.collections import find_collection, lock_collection
from tests.support.api_client import sync
from tests.support.faulty_upstream import user
from tests.support.mirrored import wait_until
from tests.support.processes import QUICK, Processes
from tests.support.sources import Shop, run_sql
from tests.support.traces import places_holding
from tests.support.transactions import collection_locked, waiting_for_locks

impatient = pytest.mark.environment(SYNCSTEAD_WEBHOOK_WAIT_SECONDS="0")


@pytest.fixture
def shop(shop):
    shop.event("created", "u-1", {"displayName": "First"})
    return shop


def waiting(source):
    return run_sql(source.app, "SELECT count(*) FROM waiting_event")[0][0]


def work(source):
    while waiting(source):
        with source.app.app_context():
            apply_waiting(source.id)


def logged(source, answer):
    statement = "SELECT outcome, message FROM webhook_delivery WHERE id = %(id)s"
    return run_sql(source.app, statement, id=UUID(answer.json["deliveryId"]))[0]


@impatient
@pytest.mark.environment(**QUICK)
@pytest.mark.parametrize("mode", ["NO KEY UPDATE", "UPDATE"])
def test_events_are_stored_and_applied_in_order_even_without_their_wake_up(shop, environment, mode):
    with collection_locked(environment, shop.id, mode):
        answers = [
            shop.event("updated", "u-1", {"displayName": "Second", "email": "a@example.com"}),
            shop.event("created", "u-2", {"displayName": "Brief"}, webhook_id="once"),
            shop.event("deleted", "u-2"),
            shop.event("updated", "u-1", {"displayName": "Third", "colour": "red"}),
        ]
        repeat = shop.event("created", "u-2", {"displayName": "Brief"}, webhook_id="once")
    assert {(answer.status_code, answer.json["outcome"]) for answer in answers} == {(202, "queued")}
    assert (repeat.status_code, repeat.json["outcome"]) == (202, "repeated")
    assert 'syncstead_queue_depth{queue="webhooks"} 4' in shop.admin.get("/metrics").text

    redis = shop.app.extensions["redis"]
    redis.delete(*redis.keys(f"*{environment['SYNCSTEAD_REDIS_PREFIX']}*"))
    with Processes(environment) as processes:
        processes.worker("short"), processes.scheduler()
        processes.wait_until(lambda: not waiting(shop))

    [stored] = shop.resources().values()
    assert (stored["displayName"], stored["email"]) == ("Third", "a@example.com")
    assert [logged(shop, answer)[0] for answer in answers] == ["applied"] * 4
    assert "colour" in logged(shop, answers[-1])[1]


@impatient
def test_an_event_does_not_overtake_one_that_waits(shop, environment):
    with collection_locked(environment, shop.id):
        shop.event("updated", "u-1", {"displayName": "Second"})
    assert shop.event("deleted", "u-1").status_code == 202
    work(shop)
    assert shop.resources() == {}


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="4")
def test_those_who_wait_leave_half_the_connections_to_others(shop, admin, environment):
    other = Shop(admin, "other")
    with ThreadPoolExecutor(12) as pool:
        with collection_locked(environment, shop.id):
            events = [
                pool.submit(shop.event, "created", f"n-{n}", {"email": "n@x"}) for n in range(8)
            ]
            wait_until(lambda: waiting(shop) == 8)
            path = f"{shop.path}/sync-config/user"
            saves = [pool.submit(admin.put, path, json={"pageSize": 7}) for _ in range(3)]
            beat = pool.submit(shop.heartbeat)

            assert other.event("created", "u-1", {"displayName": "Free"}).status_code == 200
            assert not any(future.done() for future in [*events, *saves, beat])
            wait_until(lambda: [waiting_for_locks(environment) for _ in range(5)] == [2] * 5)

        assert {future.result().status_code for future in [*events, *saves, beat]} == {200}
    assert shop.count() == 9


def test_a_writer_gives_way_between_its_batches(shop, app, workspace_id, environment):
    """Whoever asked for the lock during one batch has it before the next."""
    order = []

    def write(name, has_lock, may_commit, batches):
        with app.app_context(), workspace_scope(workspace_id):
            collection_id = find_collection(UUID(shop.id), "user").id
            for _ in range(batches):
                lock_collection(collection_id).nobodys_records += 1
                order.append(name)
                has_lock.set()
                may_commit.wait(60)
                db.session.commit()

    has_lock, may_commit = threading.Event(), threading.Event()
    with ThreadPoolExecutor(6) as pool:
        pool.submit(write, "bulk", has_lock, may_commit, 2)
        has_lock.wait(60)
        for number in range(5):
            pool.submit(write, number, has_lock, may_commit, 1)
            wait_until(lambda expected=number + 1: waiting_for_locks(environment) == expected)
        may_commit.set()
    assert order == ["bulk", 0, 1, 2, 3, 4, "bulk"]


@impatient
def test_an_unusable_record_is_refused_at_once_and_marks_its_resource_in_its_turn(
    shop, environment
):
    with collection_locked(environment, shop.id):
        answer = shop.event("updated", "u-1", {"attributes": ["no", "object"]})
    assert (answer.status_code, answer.json["error"]["details"][0]["field"]) == (422, "data")
    work(shop)
    assert [warning["code"] for warning in shop.status("user")["warnings"]] == ["records_rejected"]


@impatient
def test_an_event_that_cannot_be_applied_keeps_no_other_waiting(shop, environment):
    with collection_locked(environment, shop.id):
        failing = shop.event("updated", "u-1", {"displayName": "Refused"})
        shop.event("created", "u-2", {"displayName": "Next"})
    run_sql(shop.app, "ALTER TABLE connector_resource ADD CHECK (display_name <> 'Refused')")
    work(shop)
    assert (shop.live(), logged(shop, failing)[0]) == ({"u-1", "u-2"}, "refused")
    assert shop.status("user")["needsAttention"]


@impatient
def test_a_waiting_event_yields_to_a_run_that_came_after_it(directory, upstream, environment):
    upstream.add_users(2)
    sync(directory.admin, directory.id)
    with collection_locked(environment, directory.id):
        late = directory.event("updated", "u-1", {"displayName": "Only for a moment"})
    run_sql(directory.app, "UPDATE connector_resource SET observed_at = now() - interval '2h'")
    run_sql(directory.app, "UPDATE waiting_event SET arrived_at = now() - interval '1h'")
    sync(directory.admin, directory.id)
    work(directory)
    assert directory.resources()["u-1"]["displayName"] == user(1)["displayName"]
    assert logged(directory, late)[0] == "outdated"


@impatient
def test_a_waiting_event_is_applied_after_the_run_that_it_came_in_the_middle_of(
    directory, upstream, environment
):
    upstream.add_users(1)
    sync(directory.admin, directory.id)
    with collection_locked(environment, directory.id):
        directory.event("created", "u-2", {"displayName": "Joined after its page was read"})
    run_sql(directory.app, "UPDATE collection SET listed_until = now()")
    work(directory)
    assert directory.live() == {"u-1", "u-2"}


@impatient
def test_freshness_stops_at_the_oldest_waiting_event(shop, environment):
    with collection_locked(environment, shop.id):
        shop.event("deleted", "u-1")
    shop.heartbeat()
    [(is_behind,)] = run_sql(
        shop.app, "SELECT last_success_at <= arrived_at FROM collection, waiting_event"
    )
    assert is_behind


@impatient
def test_a_waiting_event_is_a_copy_like_any_other(shop, environment):
    shop.configure("user", attributeRules={"exclude": ["salary"]})
    shop.reshape()
    with collection_locked(environment, shop.id):
        attributes = {"salary": "MarkSalary", "desk": "MarkDesk"}
        shop.event("updated", "u-1", {"attributes": attributes, "stray": "MarkStray"})
        shop.event("created", "MarkErased", {"displayName": "Gone"})
    assert places_holding("MarkSalary", environment) == set()
    assert places_holding("MarkStray", environment) == set()
    assert places_holding("MarkDesk", environment) == {"waiting_event"}

    shop.configure("user", attributeRules={"exclude": ["salary", "desk"]})
    erasure = {"resourceType": "user", "externalId": "MarkErased", "suppress": False}
    shop.admin.post(f"{shop.path}/erase", data=json.dumps(erasure))
    shop.reshape()
    assert places_holding("MarkDesk", environment) == set()
    assert places_holding("MarkErased", environment) == set()
    assert shop.live() == {"u-1"}


@impatient
def test_events_for_a_collection_that_is_deleted_go_with_it(shop, environment):
    with collection_locked(environment, shop.id):
        shop.event("created", "u-2", {"displayName": "Too late"})
    assert shop.admin.delete(f"{shop.path}/collections/user").status_code == 204
    work(shop)
    assert shop.resources() == {}
