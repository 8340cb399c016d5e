import pytest

from tests.support.mirrored import Mirrored


@pytest.fixture
def mirror(in_workspace, upstream):
    """A `command` connector on the upstream, which can fetch single records."""
    return Mirrored("command", upstream.command_settings())
