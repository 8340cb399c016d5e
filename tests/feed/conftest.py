import pytest

from tests.support.api_client import api_client
from tests.support.browser import live_server  # noqa: F401
from tests.support.feed import Source


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def hr(app, workspace_id):
    return Source(app, workspace_id, "hr")
