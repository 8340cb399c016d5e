import flask_migrate
import pytest

from app.accounts.deployment_checks import warn_of_unsafe_deployment
from app.core.database import db
from app.core.settings import Settings
from app.factory import create_app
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
