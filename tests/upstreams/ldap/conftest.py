from uuid import uuid4

import pytest

from tests.support.samba import DOMAIN, Samba
from tests.support.slapd import Slapd


@pytest.fixture
def slapd(tmp_path):
    with Slapd(tmp_path) as server:
        yield server


@pytest.fixture(scope="session")
def samba():
    with Samba() as server:
        yield server


@pytest.fixture
def unit(samba):
    """An organisational unit for this test alone."""
    return samba.add(f"OU={uuid4().hex},{DOMAIN}", objectClass="organizationalUnit")
