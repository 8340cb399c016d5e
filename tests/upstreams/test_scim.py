import json
from datetime import UTC, datetime, timedelta

import pytest

from app.upstreams.errors import CursorExpired, IncrementalRefused, UpstreamError
from tests.support.faulty_upstream import FaultyUpstream, as_scim, group, scim_error, user
from tests.support.http_server import Response
from tests.support.listing import Reader

WATERMARK = datetime(2026, 1, 5, 10, tzinfo=UTC)
both_pagings = pytest.mark.parametrize("server", ["index", "cursor"], indirect=True)


@pytest.fixture
def server(request):
    with FaultyUpstream(getattr(request, "param", "index")) as server:
        yield server


@pytest.fixture
def reader(server):
    return Reader("scim", server.scim_settings())


def mapped(server, reader, resource, resource_type="user"):
    server.reply({"totalResults": 1, "Resources": [resource]}, page=1)
    return reader.page(resource_type).records[0]


def ignore_paging(server, length, total):
    resources = [as_scim(entry) for entry in server.entries("user")[:length]]
    server.reply({"totalResults": total, "Resources": resources})


@both_pagings
@pytest.mark.parametrize("total", [0, 4, 10, 20, 25, 27])
def test_short_pages_and_a_wrong_total_do_not_end_the_listing(server, reader, total):
    server.add_users(25)
    server.total, server.max_page_size = total, 4
    assert len(set(reader.list().ids)) == 25


@both_pagings
@pytest.mark.parametrize(("count", "size"), [(1, 1), (1, 10), (10, 10), (50, 500), (200, 500)])
def test_a_directory_that_fits_one_page_is_one_page(server, reader, count, size):
    server.add_users(count)
    listed = reader.list(page_size=size)
    assert (len(listed.ids), listed.pages) == (count, 1)


@both_pagings
def test_a_listing_that_ends_over_a_tenth_short_of_the_total_fails(server, reader):
    server.add_users(90)
    server.total = 100
    assert len(reader.list().ids) == 90
    server.total = 101
    with pytest.raises(UpstreamError, match=r"after 90 records.*101"):
        reader.list()


@pytest.mark.parametrize("body", [{"totalResults": 25}, {"totalResults": 0, "Resources": None}])
def test_an_empty_page_in_the_middle_fails(server, reader, body):
    server.add_users(25)
    server.reply(body, page=2)
    with pytest.raises(UpstreamError, match="short"):
        reader.list()


def test_a_directory_that_shrinks_meanwhile_is_judged_by_its_latest_total(server, reader):
    server.add_users(30)
    gone = [f"u-{number}" for number in range(16, 31)]
    server.on_request(lambda request: server.remove("user", *gone), times=1)
    assert len(reader.list().ids) == 15


@pytest.mark.parametrize("status", [400, 404])
def test_an_error_for_the_index_after_the_last_record_is_the_end_but_not_sooner(
    server, reader, status
):
    server.add_users(20)
    server.fail(status, page=3)
    assert len(reader.list().ids) == 20
    server.add_users(21)
    with pytest.raises(UpstreamError, match=str(status)):
        reader.list()


@pytest.mark.parametrize(("length", "total"), [(10, 60), (10, 10), (7, 60), (50, 50)])
def test_a_server_that_ignores_the_index_fails_if_its_list_may_be_cut(
    server, reader, length, total
):
    server.add_users(60)
    ignore_paging(server, length, total)
    with pytest.raises(UpstreamError, match="same page"):
        reader.list()


@pytest.mark.parametrize("length", [7, 23])
def test_a_server_that_plainly_sends_everything_at_once_is_read(server, reader, length):
    server.add_users(length)
    ignore_paging(server, length, length)
    assert len(reader.list().ids) == length


@pytest.mark.parametrize("server", ["cursor"], indirect=True)
@pytest.mark.parametrize("count", [50, 70, 100, 230])
@pytest.mark.parametrize("unpaged", [slice(50), slice(-50, None)], ids=["first", "last"])
@pytest.mark.parametrize("as_texts", [False, True])
def test_a_server_like_aws_that_pages_only_when_asked_for_a_cursor_is_read_whole(
    server, reader, count, unpaged, as_texts
):
    server.add_users(count)

    def like_aws(request, response):
        if int(request.query["count"]) > 100:
            return scim_error(400, "count must be at most 100")
        if "cursor" not in request.query:
            first = [as_scim(entry) for entry in server.entries("user")[unpaged]]
            return Response({"totalResults": len(first), "Resources": first})
        del response.body["totalResults"]
        return response

    server.script(like_aws)
    ids, page = [], None
    while page is None or page.next_cursor:
        page = reader.page(page_size=500, cursor=page and page.next_cursor, accepts_texts=as_texts)
        records = page.unread.read(page.unread.texts) if page.unread else page.records
        ids += [record["externalId"] for record in records]
    assert sorted(ids) == sorted(server.directory["user"])
    assert page.total in (None, count)


@pytest.mark.parametrize("server", ["cursor"], indirect=True)
def test_a_server_that_refuses_an_index_is_paged_by_cursor_through_empty_pages(server, reader):
    server.add_users(25)
    server.empty_pages = {2}
    server.script(lambda r, _: scim_error(400, "no index") if "startIndex" in r.query else None)
    assert len(reader.list().ids) == 25


@pytest.mark.parametrize("server", ["cursor"], indirect=True)
def test_a_cursor_is_sent_back_exactly_and_with_the_same_count(server, reader):
    server.reply({"Resources": [], "nextCursor": "1:+0"}, times=1)
    reader.page(cursor=reader.page(page_size=10).next_cursor, page_size=99)
    assert server.requests[-1].query == {"cursor": "1:+0", "count": "10"}


@pytest.mark.parametrize("server", ["cursor"], indirect=True)
def test_an_expired_or_foreign_cursor_asks_for_a_new_start(server, reader):
    server.add_users(25)
    server.expire_cursor(page=2)
    with pytest.raises(CursorExpired):
        reader.list()
    with pytest.raises(CursorExpired):
        reader.page(cursor="made by something else")


@pytest.mark.parametrize("cursors", ["A", "AB", "ABCDE"])
def test_cursors_that_go_round_fail_even_if_every_page_is_new(server, reader, cursors):
    def next_page(request, response):
        number = len(server.requests)
        cursor = f"{ord(cursors[number % len(cursors)])}:0"
        return Response({"Resources": [{"id": f"u-{number}"}], "nextCursor": cursor})

    server.script(next_page)
    with pytest.raises(UpstreamError, match="repeats in a loop"):
        reader.list()


def test_a_change_at_the_very_instant_of_the_watermark_is_listed(server, reader):
    server.put("user", user(1), modified=WATERMARK - timedelta(seconds=1))
    server.put("user", user(2), modified=WATERMARK)
    assert reader.list(modified_since=WATERMARK).ids == ["u-2"]
    assert reader.list(modified_since=WATERMARK + timedelta(days=1)).ids == []


@pytest.mark.parametrize("groups_can_be_asked", [True, False])
def test_users_that_show_groups_are_listed_in_full_once_a_group_may_have_changed(
    server, reader, groups_can_be_asked
):
    earlier = WATERMARK - timedelta(days=1)
    server.put("user", user(1, groups=["g-1"]), modified=earlier)
    server.put("group", group(1, ["u-1"]), modified=earlier)
    assert reader.list(modified_since=WATERMARK).ids == []

    if groups_can_be_asked:
        server.put("group", group(1))
    else:
        server.fail(405, resource_type="group")
    with pytest.raises(IncrementalRefused, match="Groups may have changed"):
        reader.list(modified_since=WATERMARK)

    server.put("user", user(1))
    assert reader.list(modified_since=WATERMARK).ids == ["u-1"]


def test_a_refused_filter_asks_for_a_full_run(server, reader):
    server.refuse_modified_since = True
    with pytest.raises(IncrementalRefused, match="that filter is not supported"):
        reader.page(modified_since=WATERMARK)


def test_a_filter_that_silently_matches_nothing_asks_for_a_full_run(server, reader):
    server.add_users(1)
    server.script(lambda r, _: Response({"totalResults": 0}) if "filter" in r.query else None)
    with pytest.raises(IncrementalRefused, match="matches nothing"):
        reader.page(modified_since=WATERMARK)


def test_fields_become_attributes_under_their_own_names(server, reader):
    emails = [{"value": "home@example.com"}, {"value": "ada@example.com", "primary": True}]
    fields = {"userName": "ada", "externalId": "hr-7", "active": False, "emails": emails}
    resource = {"id": "u-1", **fields, "groups": [{"value": "g-1"}], "meta": {"version": "W/1"}}
    assert mapped(server, reader, resource) == {
        "externalId": "u-1",
        "displayName": "ada",
        "email": "ada@example.com",
        "attributes": {**fields, "groups": ["g-1"], "meta": {}},
    }


def test_names_are_read_in_any_letter_case(server, reader):
    resource = {
        "ID": "u-1",
        "Name": {"GivenName": "Ada", "FAMILYNAME": "Example"},
        "EMAILS": [{"Value": "a@example.com"}, {"VALUE": "b@example.com", "Primary": "true"}],
        "Groups": [{"Value": "g-1"}, {"$ref": "../Groups/g%202"}, "g-3", {"display": "none"}],
    }
    server.reply({"TotalResults": "1", "resources": [resource]}, page=1)
    (record,) = reader.list().records
    assert (record["externalId"], record["displayName"]) == ("u-1", "Ada Example")
    assert record["email"] == "b@example.com"
    assert record["attributes"]["groups"] == ["g-1", "g 2", "g-3"]


@pytest.mark.parametrize(
    "fields",
    [
        '"password": "hunter2"',
        '"PassWord": "hunter2"',
        '"passwor\\u0064": "hunter2"',
        '"urn:ietf:params:scim:schemas:core:2.0:User:password": "hunter2"',
        '"urn:example:extension": {"Password": "hunter2"}',
    ],
)
def test_a_password_is_dropped_however_it_is_spelled(server, reader, fields):
    resource = f'{{"id": "u-1", "passwordPolicy": "strict", {fields}}}'
    server.reply(f'{{"totalResults": 1, "Resources": [{resource}]}}'.encode(), page=1)
    server.reply(resource.encode(), kind="get")
    for record in (reader.page().records[0], reader.fetch("user", "u-1")):
        assert "hunter2" not in json.dumps(record)
        assert record["attributes"]["passwordPolicy"] == "strict"


def test_odd_resources_are_passed_on_for_the_engine_to_judge(server, reader):
    odd = [None, 7, {}, {"id": "g-1", "members": 3, "emails": [None, 4], "name": [], "meta": 1}]
    server.reply({"totalResults": 4, "Resources": odd}, page=1)
    assert len(reader.page("group").records) == 4


def test_members_that_a_server_gives_only_singly_are_fetched(server, reader):
    server.put("group", group(1, ["u-1"]), group(2))
    server.list_instead([{"id": "g-1"}, {"id": "g-2"}], page=1)
    members = [record["attributes"]["members"] for record in reader.list("group").records]
    assert members == [["u-1"], []]


def test_groups_whose_members_are_listed_cost_no_request(server, reader):
    server.put("group", group(1, ["u-1"]), group(2))
    server.list_instead([{"id": "g-1", "members": ["u-1"]}, {"id": "g-2", "members": []}], page=1)
    reader.list("group")
    assert server.requests_of("get") == []


def test_memberships_can_come_from_users_or_from_a_search(server):
    server.put("user", user(1, groups=["g-1"]))
    server.put("group", group(1))
    by_user = Reader("scim", server.scim_settings() | {"memberships": "users"})
    assert "members" not in by_user.list("group").records[0]["attributes"]
    assert by_user.list().records[0]["attributes"]["groups"] == ["g-1"]
    assert not by_user.open().can_list_changes("user")

    by_search = Reader("scim", server.scim_settings() | {"memberships": "search"})
    with pytest.raises(UpstreamError, match="cannot search groups by member"):
        by_search.list()
    server.reply({"totalResults": 1, "Resources": [{"id": "g-9"}]}, resource_type="group")
    assert by_search.fetch("user", "u-1")["attributes"]["groups"] == ["g-9"]
    assert server.requests[-1].query["filter"] == 'members.value eq "u-1"'


def test_a_server_without_groups_passes_the_connection_test(server, reader):
    server.fail(404, resource_type="group")
    assert "no group records" in reader.test_connection()
