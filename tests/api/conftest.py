import pytest

from tests.support.api_client import api_client


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)
