"""How alerts get out: signed or for Slack, in order, retried, and with no secret shown."""

import threading
from dataclasses import replace
from datetime import timedelta

import pytest
from sqlalchemy import update
from standardwebhooks import Webhook

from app.accounts.key_rotation import reencrypt_secrets
from app.core.clock import now
from app.core.database import db, sql
from app.core.paging import Paging
from app.ops.alerts.announcing import announce_changes
from app.ops.alerts.delivering import deliver_next, list_deliveries
from app.ops.alerts.destinations import (
    DestinationChanges,
    NewDestination,
    create_destination,
    send_test,
    update_destination,
)
from app.ops.alerts.models import Delivery
from tests.support.alerts import SECRET_PATH, Receiver
from tests.support.http_server import LoopbackServer, Response
from tests.support.mirrored import Mirrored
from tests.support.processes import QUICK
from tests.support.runs import all_runs


@pytest.fixture
def upstream(upstream):
    """With a user, since an empty listing has an alert of its own."""
    upstream.add_users(1)
    return upstream


def fail_for_good(mirror, upstream):
    upstream.fail(401, times=1)
    assert mirror.sync().final


def deliveries():
    """Oldest first."""
    db.session.rollback()
    return list(reversed(list_deliveries(Paging()).items))


def make_due(**more):
    db.session.execute(update(Delivery).filter_by(status="pending").values(due_at=now(), **more))
    db.session.commit()


def test_an_alert_is_retried_with_back_off_and_keeps_later_ones_behind_it(
    app, mirror, upstream, receiver
):
    secret = receiver.subscribe().signing_secret
    receiver.answers = [500, 404]
    fail_for_good(mirror, upstream)
    receiver.news(app)
    mirror.sync()

    for pause in (30, 60):
        assert receiver.news(app) == []
        first = deliveries()[0]
        assert pause <= (first.due_at - first.last_attempt_at).total_seconds() < pause + 15
        make_due()
        receiver.news(app)

    assert receiver.events() == ["sync.failed"] * 3 + ["sync.recovered"]
    assert [(d.status, d.attempts) for d in deliveries()] == [("delivered", 3), ("delivered", 1)]
    assert len({request.headers["webhook-id"] for request in receiver.requests}) == 2
    for request in receiver.requests:
        assert Webhook(secret).verify(request.body, dict(request.headers)) == request.json


def test_an_alert_is_given_up_when_it_is_refused_or_a_day_old(app, mirror, upstream, receiver):
    receiver.subscribe()
    receiver.answers = [400, 503, 503]
    fail_for_good(mirror, upstream)
    receiver.news(app)
    mirror.sync()
    receiver.news(app)
    assert [delivery.status for delivery in deliveries()] == ["failed", "pending"]

    make_due(created_at=now() - timedelta(hours=25))
    receiver.news(app)

    assert [(d.status, d.error) for d in deliveries()] == [
        ("failed", f"127.0.0.1:{receiver.port} answered HTTP 400 Bad Request."),
        ("failed", f"127.0.0.1:{receiver.port} answered HTTP 503 Service Unavailable."),
    ]


def test_a_dead_destination_holds_up_no_other_and_a_new_address_gets_its_alerts(
    app, mirror, upstream, receiver
):
    with Receiver() as dead:
        dead_id = dead.subscribe().destination.id
    receiver.subscribe()
    fail_for_good(mirror, upstream)
    assert len(receiver.news(app)) == 1
    assert "Could not connect" in deliveries()[0].error

    update_destination(dead_id, DestinationChanges(url=receiver.address))

    assert len(receiver.news(app)) == 1


def test_peoples_text_stays_plain_text_in_slack(app, in_workspace, upstream, receiver):
    name = "<!channel> @here <https://example.com|*x*> & co"
    receiver.subscribe(kind="slack")
    fail_for_good(Mirrored("command", upstream.command_settings(), name, "hr"), upstream)

    [message] = receiver.news(app)

    assert (
        "&lt;!channel&gt; @\u200bhere &lt;https://example.com|*x*&gt; &amp; co" in message["text"]
    )
    assert message["mrkdwn"] is False
    assert "webhook-signature" not in receiver.requests[0].headers


@pytest.mark.environment(SYNCSTEAD_PRIVATE_UPSTREAMS="deny")
def test_a_private_address_is_not_called_unless_that_is_allowed(in_workspace, receiver):
    delivery = send_test(receiver.subscribe().destination.id)

    assert "SYNCSTEAD_PRIVATE_UPSTREAMS" in delivery.error
    assert receiver.requests == []


def test_a_redirect_is_not_followed(in_workspace, receiver):
    with LoopbackServer(lambda _: Response(b"", 307, {"Location": receiver.address})) as moved:
        delivery = send_test(receiver.subscribe(url=moved.url).destination.id)

    assert (delivery.status, receiver.requests) == ("failed", [])


def test_address_and_secret_are_sealed_and_follow_a_change_of_key(app, in_workspace, receiver):
    created = receiver.subscribe()
    destination_id = created.destination.id
    for table in ("alert_destination", "audit_log"):
        stored = repr(sql(f"SELECT * FROM {table}").all())
        assert SECRET_PATH not in stored
        assert created.signing_secret not in stored
    old = app.config["SETTINGS"]

    app.config["SETTINGS"] = new = replace(old, secret_key="another key")
    assert "another SECRET_KEY" in send_test(destination_id).error
    app.config["SETTINGS"] = replace(new, old_secret_keys=(old.secret_key,))
    reencrypt_secrets()
    app.config["SETTINGS"] = new

    assert send_test(destination_id).status == "delivered"


@pytest.mark.environment(**QUICK, REDIS_URL="unix:///nonexistent/redis.sock")
def test_two_schedulers_send_each_alert_once_without_workers_or_redis(
    mirror, upstream, receiver, processes
):
    secret = receiver.subscribe().signing_secret
    receiver.answers = [500]
    schedulers = [processes.scheduler(), processes.scheduler()]
    processes.wait_until_ready()

    fail_for_good(mirror, upstream)
    processes.wait_until(lambda: receiver.requests)
    mirror.sync()
    processes.wait_until(lambda: "sync.recovered" in receiver.events())
    assert [scheduler.stop() for scheduler in schedulers] == [0, 0]

    assert receiver.events() == ["sync.failed", "sync.failed", "sync.recovered"]
    logs = "".join(scheduler.log for scheduler in schedulers)
    assert "answered HTTP 500" in logs
    assert not any(hidden in logs for hidden in (SECRET_PATH, secret, "Traceback"))


@pytest.mark.environment(**QUICK)
def test_a_destination_that_hangs_stops_neither_syncs_nor_the_heartbeat(
    mirror, upstream, receiver, processes
):
    answer = threading.Event()
    with LoopbackServer(lambda _: answer.wait(60) and Response()) as hanging:
        receiver.subscribe(url=hanging.url)
        fail_for_good(mirror, upstream)
        processes.scheduler()
        processes.worker()
        processes.wait_until(lambda: hanging.requests)

        mirror.trigger()
        processes.wait_until(lambda: all_runs(status="success") and len(deliveries()) == 2)

        assert [delivery.status for delivery in deliveries()] == ["pending", "pending"]
        answer.set()


def test_an_alert_waits_as_long_as_retry_after_asks(app, mirror, upstream):
    with LoopbackServer(lambda _: Response(status=429, headers={"Retry-After": "3000"})) as busy:
        create_destination(NewDestination(name="Busy", url=busy.url))
        fail_for_good(mirror, upstream)
        with app.app_context():
            announce_changes()
            deliver_next()

    (waiting,) = deliveries()
    assert 3000 <= (waiting.due_at - waiting.last_attempt_at).total_seconds() < 3015


def test_after_a_410_a_destination_gets_nothing_until_it_passes_a_test(
    app, mirror, upstream, receiver
):
    destination_id = receiver.subscribe().destination.id
    receiver.answers = [410]
    fail_for_good(mirror, upstream)
    assert len(receiver.news(app)) == 1
    mirror.sync()
    assert receiver.news(app) == []
    fail_for_good(mirror, upstream)
    assert receiver.news(app) == []
    assert [delivery.status for delivery in deliveries()] == ["failed"]

    assert send_test(destination_id).error is None
    assert [alert["type"] for alert in receiver.news(app)] == ["sync.failed"]
