import pytest

from tests.support.api_client import api_client
from tests.support.changes import Application, Staff


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def hr(admin):
    return Staff(admin)


@pytest.fixture
def wiki():
    with Application() as listening:
        yield listening
