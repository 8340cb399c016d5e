import threading

import pytest

from tests.support.api_client import api_client
from tests.support.browser import chromium, live_server, tab  # noqa: F401
from tests.support.changes import Staff, person, team
from tests.support.dashboard import logged_in
from tests.support.mirrored import execute
from tests.support.stage import Stage


@pytest.fixture
def admin(app, workspace_id):
    return logged_in(app)


@pytest.fixture
def api(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def stage(app, workspace_id, upstream):
    """A connector named Directory on `upstream`, with nothing configured."""
    return Stage(app, workspace_id, upstream)


@pytest.fixture
def staff(api):
    """Ada is in Admins, and Bob in On-call, which is in Admins too. Cy is in neither."""
    staff = Staff(api)
    staff.users(person("ada", title="Clerk"), person("bob"), person("cy"))
    staff.groups(team("admins", "ada", "on-call"), team("on-call", "bob"))
    return staff


@pytest.fixture
def worker(app):
    """Takes queued runs for as long as the test lasts."""
    stopping = threading.Event()

    def work():
        while not stopping.wait(0.1):
            execute(app)

    thread = threading.Thread(target=work)
    thread.start()
    yield
    stopping.set()
    thread.join()
