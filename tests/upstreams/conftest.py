import pytest

from tests.support.simulators.entra import EntraSimulator
from tests.support.subjects import running_subject


@pytest.fixture
def subject(request, tmp_path):
    """Parametrize it, indirectly, with names from tests.support.subjects."""
    with running_subject(request.param, tmp_path) as running:
        yield running


@pytest.fixture
def graph():
    with EntraSimulator() as graph:
        graph.add_users(25)
        yield graph
