import pytest

from tests.support.browser import chromium, live_server, tab  # noqa: F401
from tests.support.dashboard import logged_in


@pytest.fixture
def admin(app, workspace_id):
    return logged_in(app)
