import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from syncstead_client import Replica
from tests.support.api_client import api_client, create_token
from tests.support.browser import chromium, live_server  # noqa: F401
from tests.support.feed import Source
from tests.support.web_app import web_app  # noqa: F401


class Clock:
    def __init__(self):
        self.ahead = 0

    def __call__(self):
        return time.time() + self.ahead


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def tenant(app, workspace_id):
    """Ada is a nurse, who may read charts."""
    source = Source(app, workspace_id, "tenant")
    source.put("role", "nurse", permissions=[{"resource": "chart", "action": "read"}])
    source.put("membership", "m-ada", userId="ada", roleIds=["nurse"], status="active")
    return source


@pytest.fixture
def token_for(app, workspace_id):
    def make(subject):
        types = ("role", "org_unit_tree", "profile", "feature_flag", "user", "group")
        grants = [{"name": f"tenant.{name}"} for name in types]
        grants.append({"name": "tenant.membership", "ownerAttribute": "userId"})
        fields = {"name": subject, "subject": subject, "aggregates": grants}
        return create_token(app, workspace_id, "feed", **fields)

    return make


@pytest.fixture
def revoke(admin):
    def revoke_named(name):
        [token] = [t for t in admin.get("/api/tokens").json["data"] if t["name"] == name]
        assert admin.delete(f"/api/tokens/{token['id']}").status_code == 204

    return revoke_named


@pytest.fixture
def path(tmp_path):
    return tmp_path / "replica.db"


@pytest.fixture
def open_replica(live_server, token_for, path, clock):  # noqa: F811
    """By default Ada's, always in the same file."""
    opened = []
    adas = token_for("ada")

    def make(url=live_server, token=adas, **options):
        opened.append(Replica(url, token, path, clock=clock, **options))
        return opened[-1]

    yield make
    for replica in opened:
        replica.close()


@pytest.fixture
def replica(open_replica, tenant):
    return open_replica()


@pytest.fixture
def follow(open_replica):
    """Follows in a thread until the test ends, and gives the future of that."""
    stop = threading.Event()
    with ThreadPoolExecutor() as threads:
        yield lambda replica, **options: threads.submit(replica.follow, stop=stop, **options)
        stop.set()
