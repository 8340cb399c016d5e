import pytest

from tests.support.slapd import Slapd


@pytest.fixture
def slapd(tmp_path):
    with Slapd(tmp_path) as server:
        yield server
