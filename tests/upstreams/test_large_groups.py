"""Many members are parsed a few at a time, and give the records that parsing them whole does."""

import json
import tracemalloc

import pytest

from app.records import json_salvage
from app.upstreams.base import PageRequest
from tests.support.http_server import LoopbackServer, Response
from tests.support.listing import Reader

# Between two members, it puts them in different parts. Three make a reply large.
GAP = b" " * 750_000
# For 20,000 `described` members. Parsed at once, they take more.
MOST_MEGABYTES = 30


def scim_server(groups):
    """`groups` are texts by id. It has one user, who is in them all."""
    listed = {"Users": [b'{"id":"u"}'], "Groups": groups.values()}
    pages = {name: b'{"Resources":[%b]}' % b",".join(texts) for name, texts in listed.items()}

    def answer(request):
        name = request.path.rpartition("/")[2]
        is_first = request.query.get("startIndex", "1") == "1"
        return Response(groups.get(name) or (pages[name] if is_first else b'{"Resources":[]}'))

    return LoopbackServer(answer)


def peak_megabytes_and_records(reader, resource_type):
    with reader.open() as upstream:
        tracemalloc.start()
        try:
            records = list(upstream.list_page(PageRequest(resource_type)).records)
            return tracemalloc.get_traced_memory()[1] >> 20, records
        finally:
            tracemalloc.stop()


def described(count, id_field):
    fields = {name: {} for name in "abcdefgh"}
    return [{id_field: f"u{number}", "display": "x" * 150, **fields} for number in range(count)]


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        (b'{"value":"a"}|{"VALUE":7,"Type":"Group"}|"b"|{}|null', '{"group":["7"]}'),
        (b'{"value":"7","type":"User"}|{"$ref":"/Groups/7"}', '"others":"user"'),
        (b'{"value":"a"}|{"value":null,"$ref":"/Users/b%40c"}|{"Value":"d"}', '["a","b@c","d"]'),
        (b'{"value":"a"}|{"display":"Ann"}|{"value":"b"}', "without an id"),
        (b'{"value":"a","password":"\xff"}|{"x:PassWord":"sesame"}', '"members":["a"]'),
        (b'{"value":"a"}|{"value":"b","display":"\xff"}', "not valid UTF-8"),
        (b'{"value":"a","n":NaN}|{"\\q":"b"}', "a field's name"),
    ],
)
def test_members_in_parts_give_the_same_record(members, expected):
    def records(gap):
        listed = members.replace(b"|", b"," + gap).replace(b"}", gap + b"}")
        group = b'{"ID":"g","password":"sesame","Members":[%b],"displayName":"G"%b}' % (listed, gap)
        with scim_server({"g": group}) as server:
            reader = Reader("scim", {"baseUrl": server.url})
            found = [*reader.page("group").records, reader.fetch("group", "g")]
        return json_salvage.dumps(found).decode()

    whole = records(b"")

    assert records(GAP) == whole
    assert expected in whole
    assert "sesame" not in whole


@pytest.mark.parametrize(
    ("groups", "settings", "resource_type"),
    [
        (40, {}, "group"),
        (1, {"fetchEachGroup": True}, "group"),
        (1, {"memberships": "users"}, "group"),
        (1, {"memberships": "search"}, "user"),
    ],
)
def test_scim_members_are_never_all_parsed_at_once(groups, settings, resource_type):
    members = described(20_000 // groups, "value")
    texts = {
        f"g{n}": json.dumps({"id": f"g{n}", "members": members}).encode() for n in range(groups)
    }

    with scim_server(texts) as server:
        reader = Reader("scim", {"baseUrl": server.url, **settings})
        peak, records = peak_megabytes_and_records(reader, resource_type)

    assert len(records) == groups
    if "memberships" not in settings:
        assert records[-1]["attributes"]["members"] == [one["value"] for one in members]
    assert peak < MOST_MEGABYTES


def test_nor_are_those_of_a_rest_page_or_of_an_unpaged_list():
    members = described(20_000, "id")
    groups = [{"id": n, "members": members[:500]} for n in range(40)]
    replies = {"token": {"access_token": "t"}, "groups": [{"id": 1}], "users": members}
    bodies = {name: json.dumps(one).encode() for name, one in (replies | {"teams": groups}).items()}
    teams = {
        "path": "/teams",
        "itemPath": "/teams/{id}",
        "items": "@",
        "paging": "none",
        "attributes": "{members: members[].id}",
    }
    authifi = {"tenant": "t", "tenantId": 1, "clientId": "c", "clientSecret": "s", "paged": False}

    with LoopbackServer(lambda request: Response(bodies[request.path.rpartition("/")[2]])) as api:
        for kind, settings in (("rest", {"resources": {"group": teams}}), ("authifi", authifi)):
            reader = Reader(kind, {"baseUrl": api.url, **settings})
            peak, records = peak_megabytes_and_records(reader, "group")

            assert sum(len(one["attributes"]["members"]) for one in records) == 20_000
            assert peak < MOST_MEGABYTES
