from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import psycopg
import pytest

from app.core.database import db
from app.core.settings import Settings
from app.factory import create_app


def probe_at_once(app, count):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: app.test_client().get("/readyz"), range(count)))


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="1")
def test_the_probes_answer_while_both_shared_pools_are_taken(app):
    redis = app.extensions["redis"].connection_pool
    with app.app_context(), db.engine.connect(), ExitStack() as stack:
        for _ in range(redis.max_connections):
            stack.callback(redis.release, redis.get_connection())

        assert [answer.status_code for answer in probe_at_once(app, 8)] == [200] * 8
        assert app.test_client().get("/healthz").status_code == 200


def test_probes_share_one_connection_and_give_up_on_a_frozen_server(environment):
    url = environment["DATABASE_URL"]
    named = f"{url}{'&' if '?' in url else '?'}application_name=probed"
    app = create_app(Settings.from_environment(environment | {"DATABASE_URL": named}))
    ours = "SELECT pid FROM pg_stat_activity WHERE application_name = 'probed'"
    with psycopg.connect(url, autocommit=True) as database:
        probe_at_once(app, 8)
        [[pid]] = database.execute(ours).fetchall()

        psutil.Process(pid).suspend()
        try:
            messages = {answer.json["error"]["message"] for answer in probe_at_once(app, 8)}
            assert database.execute(ours).fetchall() == [(pid,)]
        finally:
            psutil.Process(pid).resume()

        assert messages == {"No answer from PostgreSQL."}
        assert app.test_client().get("/readyz").status_code == 200
        database.execute("SELECT pg_terminate_backend(%s, 5000)", [pid])
        assert app.test_client().get("/readyz").status_code == 200
