from datetime import datetime, timedelta

import pytest

from app.core import clock
from app.records.shaper import Shaper
from app.upstreams.errors import CredentialsRefused, PermanentUpstreamError
from tests.support.listing import Reader
from tests.support.mirrored import Mirrored
from tests.support.scim2_server import Scim2Server


@pytest.fixture(scope="module")
def server():
    with Scim2Server() as server:
        server.user_ids = [server.add_user(f"user{n}", password="hunter2") for n in range(7)]
        yield server


@pytest.fixture
def reader(server):
    return Reader("scim", server.settings())


def test_users_are_listed_across_pages_and_fetched_with_the_same_hash(server, reader):
    listed = reader.list(page_size=3)
    assert sorted(listed.ids) == sorted(server.user_ids)
    assert listed.pages == 3
    assert listed.by_id()[server.user_ids[0]]["email"] == "user0@example.com"
    for external_id, sync_hash in listed.hashes("user").items():
        assert Shaper("user").shape_one(reader.fetch("user", external_id)).sync_hash == sync_hash
    assert reader.fetch("user", "nobody") is None


def test_a_group_that_loses_its_last_member_lists_none(server, reader):
    group_id = server.add_group("Apollo", server.user_ids[:1])
    assert reader.list("group").by_id()[group_id]["attributes"]["members"] == server.user_ids[:1]
    server.change(f"Groups/{group_id}", members=None)
    assert reader.list("group").by_id()[group_id]["attributes"]["members"] == []


def test_an_incremental_listing_holds_what_changed_at_the_watermark(server, reader):
    changed = server.user_ids[3]
    server.change(f"Users/{changed}", displayName="Renamed")
    instant = reader.fetch("user", changed)["attributes"]["meta"]["lastModified"]
    listed = reader.list(modified_since=datetime.fromisoformat(instant))
    assert listed.by_id()[changed]["displayName"] == "Renamed"
    assert reader.list(modified_since=clock.now() + timedelta(hours=1)).ids == []


def test_the_connection_test_tells_good_settings_from_bad(server, reader):
    assert "user, group" in reader.test_connection()
    with pytest.raises(CredentialsRefused):
        Reader("scim", server.settings() | {"bearerToken": "wrong"}).test_connection()


def test_a_wrong_base_url_is_not_taken_for_a_deleted_record(server):
    reader = Reader("scim", server.settings() | {"baseUrl": server.base_url + "/wrong"})
    with pytest.raises(PermanentUpstreamError, match="Check the address"):
        reader.fetch("user", server.user_ids[0])


def test_runs_raise_no_warning_and_a_leaver_goes_stale(in_workspace):
    with Scim2Server() as server:
        ids = [server.add_user(f"user{number}") for number in range(7)]
        server.add_group("Apollo", ids[:2])
        server.add_group("Nobody yet", [])
        mirror = Mirrored("scim", server.settings())
        mirror.configure(pageSize=3)
        runs = [mirror.sync(resource_type) for resource_type in ("group", "user", "user")]
        server.delete(f"Users/{ids[-1]}")
        runs.append(mirror.sync())

    assert [(run.status, run.warnings) for run in runs] == [("success", [])] * 4
    assert mirror.stale_ids() == {ids[-1]}
