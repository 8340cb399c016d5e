import pytest

from tests.support.mirrored import Mirrored


@pytest.fixture
def mirror(in_workspace, upstream):
    return Mirrored("command", upstream.command_settings(supports_get=False))
