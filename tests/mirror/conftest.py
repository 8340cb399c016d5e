import pytest

from tests.support.writing import Written


@pytest.fixture
def mirror(in_workspace):
    return Written("push", {})
