import pytest

from tests.support.alerts import Receiver
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.mirrored import Mirrored
from tests.support.processes import Processes


@pytest.fixture
def upstream():
    with FaultyUpstream() as running:
        yield running


@pytest.fixture
def mirror(in_workspace, upstream):
    return Mirrored("command", upstream.command_settings(supports_get=False))


@pytest.fixture
def processes(environment):
    with Processes(environment) as started:
        yield started


@pytest.fixture
def receiver():
    with Receiver() as listening:
        yield listening
