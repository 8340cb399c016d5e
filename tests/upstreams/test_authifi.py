import pytest

from app.upstreams.errors import UpstreamError
from tests.support.listing import Reader
from tests.support.scripted_upstream import group, user
from tests.support.simulators.authifi import AuthifiSimulator


@pytest.fixture
def authifi():
    with AuthifiSimulator() as authifi:
        authifi.add_users(3)
        yield authifi


@pytest.fixture
def reader(authifi):
    return Reader("authifi", authifi.settings())


@pytest.mark.parametrize("method", ["basic", "post"])
@pytest.mark.parametrize("envelope", [None, "data", "items"])
def test_either_client_authentication_and_any_envelope_is_accepted(
    authifi, reader, method, envelope
):
    authifi.client_authentication, authifi.envelope = method, envelope
    assert reader.list().ids == ["u-1", "u-2", "u-3"]


def test_the_audience_and_scope_are_asked_for_and_the_tenant_id_may_be_a_number(authifi):
    asked = {"resource": "https://auth.example.com/admin", "scope": "auth.users.list"}
    Reader("authifi", authifi.settings() | asked | {"tenantId": 7}).page()
    assert authifi.requests_of("token")[0].form == {"grant_type": "client_credentials", **asked}


def test_an_integer_id_is_fetched_and_passwords_stay_out(authifi, reader):
    authifi.put("user", user(12) | {"externalId": 12})
    attributes = reader.fetch("user", "12")["attributes"]
    assert sorted(attributes) == ["active", "email", "name", "tenantId"]


def test_ignored_paging_fails_unless_lists_are_declared_whole(authifi, reader):
    authifi.lacks = {"paging"}
    with pytest.raises(UpstreamError, match="same page"):
        reader.list()
    assert len(Reader("authifi", authifi.settings() | {"paged": False}).list().ids) == 3


@pytest.mark.parametrize("lacking", ["where", "single"])
def test_either_way_of_fetching_one_record_is_enough(authifi, reader, lacking):
    authifi.lacks = {lacking}
    assert reader.fetch("user", "u-2") == reader.list().by_id()["u-2"]
    assert reader.fetch("user", "u-9") is None


def test_having_no_way_to_fetch_is_not_taken_for_a_deleted_record(authifi, reader):
    authifi.lacks = {"where", "single"}
    with pytest.raises(UpstreamError, match="cannot give a single user"):
        reader.fetch("user", "u-2")


def test_without_a_members_route_groups_claim_no_members_and_the_test_says_so(authifi, reader):
    authifi.lacks = {"members"}
    authifi.put("group", group(1, ["u-1"]))
    assert "members" not in reader.list("group").records[0]["attributes"]
    assert "no route for a group's members" in reader.test_connection()
