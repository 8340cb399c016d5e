import pytest

from tests.support.populated import populate


@pytest.fixture
def owner(app, upstream):
    return populate(app, "owner", upstream)
