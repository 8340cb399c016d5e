import pytest

from tests.support.faulty_upstream import FaultyUpstream
from tests.support.populated import populate


@pytest.fixture
def upstream():
    with FaultyUpstream() as running:
        yield running


@pytest.fixture
def owner(app, upstream):
    return populate(app, "owner", upstream)
