"""Every test gets a migrated database and Redis keys of its own, on real servers."""

import flask_migrate
import pytest

from app.accounts.models import Workspace
from app.core.database import db, maintenance_scope, workspace_scope
from app.core.settings import Settings
from app.factory import create_app
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.processes import Processes
from tests.support.servers import shared_servers

pytest_plugins = ["tests.support.overheads"]

SECRET_KEY = "a key for tests only, long enough to be a real one"


@pytest.fixture(scope="session")
def servers():
    with shared_servers() as running:
        yield running


@pytest.fixture(scope="session")
def migrated_template(servers):
    url = servers.create_database()
    with create_app(Settings(url, servers.redis_url, SECRET_KEY)).app_context():
        flask_migrate.upgrade()
        db.engine.dispose()
    return url


@pytest.fixture
def environment(request, servers, migrated_template):
    """The deployment's variables. Change them with `@pytest.mark.environment(NAME="value")`."""
    variables = {
        "DATABASE_URL": servers.create_database(template=migrated_template),
        "REDIS_URL": servers.redis_url,
        "SECRET_KEY": SECRET_KEY,
        "SYNCSTEAD_REDIS_PREFIX": servers.create_redis_prefix(),
        "SYNCSTEAD_PRIVATE_UPSTREAMS": "allow",
        "SYNCSTEAD_DATABASE_CONNECTIONS": "8",
        # So that it does not depend on the machine's speed whether a webhook gets 200 or 202.
        "SYNCSTEAD_WEBHOOK_WAIT_SECONDS": "60",
    }
    database_url = variables["DATABASE_URL"]
    for mark in reversed(list(request.node.iter_markers("environment"))):
        variables.update(mark.kwargs)
    yield variables
    servers.drop_database(database_url)


@pytest.fixture
def app(environment, compiled):
    application = create_app(Settings.from_environment(environment))
    compiled.lend_to(application)
    yield application
    with application.app_context():
        db.engine.dispose()
    application.extensions["redis"].connection_pool.disconnect()


@pytest.fixture
def workspace_id(app):
    """The id of the workspace `default`."""
    with app.app_context(), maintenance_scope():
        workspace = Workspace(slug="default", name="Default")
        db.session.add(workspace)
        db.session.commit()
        return workspace.id


@pytest.fixture
def in_workspace(app, workspace_id):
    """Runs the test in an app context and the workspace's scope, for calling functions directly.

    Flask's test client would share that context and its session: call it from another thread, or
    do without this fixture.
    """
    with app.app_context(), workspace_scope(workspace_id):
        yield
        db.session.rollback()


@pytest.fixture
def back_up(app, environment, servers):
    """Copies the database's files as they are now. Gives an app that runs on the copy."""
    copies = []

    def copy():
        with app.app_context():
            db.engine.dispose()
        url = servers.create_database(template=environment["DATABASE_URL"])
        copies.append(create_app(Settings.from_environment(environment | {"DATABASE_URL": url})))
        return copies[-1]

    yield copy
    for restored in copies:
        with restored.app_context():
            db.engine.dispose()


@pytest.fixture
def upstream():
    with FaultyUpstream() as running:
        yield running


@pytest.fixture
def processes(environment):
    with Processes(environment) as started:
        yield started


def pytest_configure(config):
    config.addinivalue_line("markers", "environment(**variables): settings for this test's app")
