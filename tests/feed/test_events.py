import sys
from contextlib import ExitStack
from datetime import timedelta

import httpx
import psycopg
import pytest
import redis

from app.accounts.workspaces import set_suspended
from app.core.clock import now
from app.core.database import db
from app.core.settings import Settings
from app.factory import create_app
from app.feed.watcher import Watcher
from tests.support.api_client import create_token, create_workspace
from tests.support.commands import Syncstead, free_port
from tests.support.event_stream import EventStream, change
from tests.support.feed import Reader, Source
from tests.support.mirrored import wait_until
from tests.support.servers import private_valkey
from tests.support.sources import run_sql

USERS_ONLY = {"aggregates": [{"name": "hr.user"}]}


@pytest.fixture
def token(app, workspace_id):
    return create_token(app, workspace_id, "feed", **USERS_ONLY)


def test_it_opens_with_each_position_and_tells_only_of_what_the_token_follows(
    app, workspace_id, hr, live_server, token
):
    hr.put("user", "a", "b")
    hr.put("group", "g")
    with EventStream(live_server, create_token(app, workspace_id, "admin")) as everything:
        opening = [everything.next_event(), everything.next_event()]
        assert opening == [change("hr.group", 1), change("hr.user", 2)]

    narrow = create_token(app, workspace_id, "connector:read", collections=["hr.user"])
    with EventStream(live_server, narrow) as stream:
        assert stream.next_event() == change("hr.user", 2)

    with EventStream(live_server, token) as stream:
        assert stream.next_event() == change("hr.user", 2)
        hr.put("group", "h")
        Source(app, create_workspace(app, "other"), "hr").put("user", *"abcdef")
        hr.put("user", "c")
        assert stream.next_event() == change("hr.user", 3)


def test_a_reset_and_a_deleted_connector_each_say_resync(admin, hr, live_server, token):
    resync = ("resync", {"aggregate": "hr.user"})
    with EventStream(live_server, token) as stream:
        assert stream.next_event() == change("hr.user", 0)
        hr.put("user", "a")
        while (event := stream.next_event()) != change("hr.user", 1):
            assert event == change("hr.user", 0)
        admin.post("/api/connectors/hr/feed/reset")
        assert [stream.next_event(), stream.next_event()] == [resync, change("hr.user", 1)]
        admin.delete("/api/connectors/hr")
        assert stream.next_event() == resync


def test_revocation_expiry_and_suspension_each_end_a_stream(app, workspace_id, hr, live_server):
    with ExitStack() as stack:
        streams = {}
        for name in ("revoked_at", "expires_at", "valid"):
            token = create_token(app, workspace_id, "feed", name=name, **USERS_ONLY)
            streams[name] = stack.enter_context(EventStream(live_server, token))
            streams[name].next_event()

        for column in ("revoked_at", "expires_at"):
            update = f"UPDATE api_token SET {column} = %(at)s WHERE name = '{column}'"
            run_sql(app, update, at=now() - timedelta(seconds=1))
            assert streams[column].next_event() is None
        with app.app_context():
            set_suspended("default", True)
        assert streams["valid"].next_event() == ("suspended", {"tenantId": str(workspace_id)})
        assert streams["valid"].next_event() is None
    wait_until(lambda: app.extensions["feed_watcher"].stream_count == 0)


def test_redis_wakes_a_stream_before_the_next_poll(app, hr, live_server, token):
    app.extensions["feed_watcher"] = Watcher(app, poll_seconds=3600)
    hr.put("user", "a")
    with EventStream(live_server, token) as stream:
        for seq in range(1, 5):
            assert stream.next_event() == change("hr.user", seq)
            hr.put("user", "a", version=seq)


class TestWithARedisOfItsOwn:
    @pytest.fixture
    def valkey(self):
        with private_valkey() as server:
            yield server

    @pytest.fixture
    def app(self, environment, valkey):
        app = create_app(Settings.from_environment(environment | {"REDIS_URL": valkey.url}))
        yield app
        with app.app_context():
            db.engine.dispose()

    def test_streams_and_pulls_go_on_without_it(self, admin, hr, valkey, live_server, token):
        hr.put("user", "a")
        with EventStream(live_server, token) as before:
            before.next_event()
            valkey.stop()
            with EventStream(live_server, token) as during:
                assert during.next_event() == change("hr.user", 1)
                hr.put("user", "b")
                assert before.next_event() == during.next_event() == change("hr.user", 2)
            assert len(Reader(admin, "hr.user").catch_up()) == 2

            valkey.start()
            with redis.from_url(valkey.url) as client:
                wait_until(client.pubsub_channels)


def test_200_streams_on_gunicorn_share_one_subscription_and_hold_no_connection(
    app, environment, hr, token
):
    hr.put("user", "a")
    address = f"127.0.0.1:{(port := free_port())}"
    variables = {
        "WEB_CONCURRENCY": "1",
        "SYNCSTEAD_DATABASE_CONNECTIONS": "2",
        "PGAPPNAME": address,
    }
    gunicorn = Syncstead(environment | variables, (sys.executable, "-m", "gunicorn"))
    arguments = ("--config", "python:app.cli.gunicorn_config", "--bind", address, "wsgi:app")
    channel = f"{environment['SYNCSTEAD_REDIS_PREFIX']}syncstead:changes"
    with gunicorn.running(*arguments) as web, ExitStack() as stack:
        url = web.wait_until_ready(f"http://127.0.0.1:{port}")
        streams = [stack.enter_context(EventStream(url, token)) for _ in range(200)]
        assert [stream.next_event() for stream in streams] == [change("hr.user", 1)] * 200
        hr.put("user", "b")
        assert [stream.next_event() for stream in streams] == [change("hr.user", 2)] * 200

        database = stack.enter_context(
            psycopg.connect(environment["DATABASE_URL"], autocommit=True)
        )
        query = "SELECT state FROM pg_stat_activity WHERE application_name = %s"
        # The probes' own connection, and one or both of the pool's.
        all_idle = ([("idle",)] * 2, [("idle",)] * 3)
        wait_until(lambda: database.execute(query, [address]).fetchall() in all_idle)
        assert app.extensions["redis"].pubsub_numsub(channel) == [(channel.encode(), 1)]
        with EventStream(url, token) as another:
            assert another.next_event() == change("hr.user", 2)
        assert httpx.get(f"{url}/login", trust_env=False, timeout=60).status_code == 200
        assert streams[0].next_block() == [": keep-alive"]

        web.process.terminate()
        for stream in streams:
            # This raises for a stream that was cut off at the graceful timeout, rather than ended.
            assert b"event" not in stream.response.read()
        assert web.process.wait(60) == 0
