import pytest

from tests.support.api_client import add_connector, api_client


@pytest.fixture
def admin(app, workspace_id):
    return api_client(app, workspace_id)


@pytest.fixture
def hr(admin, upstream):
    """The connector `hr`, on the upstream, as its creation answered."""
    return add_connector(admin, "hr", "command", upstream.command_settings())
