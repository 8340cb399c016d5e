from concurrent.futures import ThreadPoolExecutor

import flask_migrate
import psycopg
import pytest

from app.accounts.deployment_checks import warn_of_unsafe_deployment
from app.accounts.models import Workspace
from app.core.database import db, maintenance_scope, sql
from app.core.settings import Settings
from app.factory import create_app
from app.web.outputs import View
from tests.support.api_client import api_client, create_workspace
from tests.support.dashboard import Visit
from tests.support.servers import private_postgres, private_valkey


def test_without_redis_reads_go_on_and_the_limits_hold(environment, workspace_id):
    with private_valkey() as redis:
        changed = {"REDIS_URL": redis.url, "SYNCSTEAD_REQUESTS_PER_MINUTE": "30"}
        app = create_app(Settings.from_environment(environment | changed))
        admin = api_client(app, workspace_id)
        assert admin.get("/readyz").status_code == 200

        redis.stop()

        assert [admin.get("/api/me").status_code for _ in range(31)] == [200] * 30 + [429]
        assert admin.get("/readyz").json["error"]["message"] == "No answer from Redis."
        guess = {"email": "ada@example.test", "password": "a guess"}
        stranger = Visit(app)
        assert [stranger.post("/login", guess).status_code for _ in range(11)][-2:] == [422, 429]
        redis.start()
        assert admin.get("/readyz").status_code == 200


def test_requests_that_find_redis_frozen_together_are_all_answered(environment, workspace_id):
    with private_valkey() as redis:
        app = create_app(Settings.from_environment(environment | {"REDIS_URL": redis.url}))
        clients = [api_client(app, workspace_id) for _ in range(4)]
        redis.process().suspend()
        try:
            with ThreadPoolExecutor(len(clients)) as pool:
                answers = list(pool.map(lambda client: client.get("/api/me"), clients))
        finally:
            redis.process().resume()

    assert [answer.status_code for answer in answers] == [200] * 4


@pytest.fixture(scope="module")
def postgres():
    with private_postgres() as server:
        yield server


def migrated_app(environment, database_url):
    app = create_app(Settings.from_environment(environment | {"DATABASE_URL": database_url}))
    with app.app_context():
        flask_migrate.upgrade()
        db.engine.dispose()
    return app


def test_without_postgresql_requests_get_a_503_until_it_returns(environment, postgres):
    app = migrated_app(environment, postgres.url)
    admin = api_client(app, create_workspace(app, "default"))

    postgres.stop()
    refusal, ready, alive = (admin.get(path) for path in ("/api/me", "/readyz", "/healthz"))
    postgres.start()

    assert (refusal.status_code, refusal.json["error"]["code"]) == (503, "unavailable")
    assert refusal.headers["Retry-After"] == "5"
    assert (ready.status_code, alive.status_code) == (503, 200)
    assert admin.get("/api/me").status_code == 200


def test_a_role_that_bypasses_row_level_security_is_warned_of(environment, postgres, caplog):
    for url, warned in ((postgres.url, False), (postgres.superuser_url, True)):
        with migrated_app(environment, url).app_context():
            warn_of_unsafe_deployment()
        assert ("bypasses row-level security" in caplog.text) == warned


def end_own_session(environment):
    """As PostgreSQL does to every session when it is shut down."""
    backend = sql("SELECT pg_backend_pid()").scalar()
    with psycopg.connect(environment["DATABASE_URL"]) as other:
        other.execute("SELECT pg_terminate_backend(%s, 5000)", [backend])


def test_a_connection_that_is_lost_after_the_work_does_not_spoil_the_answer(
    app, environment, workspace_id
):
    @app.after_request
    def lose_the_connection(response):
        end_own_session(environment)
        return response

    assert api_client(app, workspace_id).get("/api/connectors").status_code == 200


def test_a_connection_that_is_lost_while_an_answer_is_built_gives_503(app, environment):
    class Slug(View):
        slug: str

    @app.get("/api/late")
    def answer_from_an_expired_row():
        with maintenance_scope():
            workspace = Workspace(slug="late", name="Late")
            db.session.add(workspace)
            db.session.commit()
            end_own_session(environment)
            return Slug.model_validate(workspace).slug

    assert app.test_client().get("/api/late").status_code == 503
