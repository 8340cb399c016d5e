"""A listing with `accepts_texts` gives exactly what one without it gives."""

import json
from dataclasses import replace

import pytest

from app.records import json_salvage
from app.upstreams.base import PageRequest
from app.upstreams.errors import UpstreamError
from tests.support.damage import DAMAGE, SPOT, nested, spoil
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.http_server import Response
from tests.support.listing import MOST_PAGES, Reader
from tests.support.scripted_upstream import group, user
from tests.support.simulators.rest import RestSimulator
from tests.support.subjects import OVER_HTTP, SUBJECTS

# With the subjects' settings. The other types take further requests for their members.
TYPES_WITH_TEXTS = {
    "scim": {"user"},
    "command": {"user", "group", "role"},
    "rest": {"user"},
    "entra": {"user"},
    "okta": {"user", "role"},
    "google": {"user", "role"},
    "keycloak": {"user", "role"},
    "authifi": {"user", "role"},
    "ldap": set(),
}
ODD_VALUES = [
    *(value for value, _ in DAMAGE.values()),
    *(nested(levels) for levels in (100, 300, 1015)),
    *b"NaN -Infinity 1e999 -0 0 1.0 1e2 null true [] {} 18446744073709551617".split(),
    b"9" * 4300,
    b'""',
    rb'"\ud800"',
    rb'"\u0000"',
    b'"\xed\xa0\x80"',
    '"Zoë"'.encode(),
    b'{"a": 1, "b": 2, "a": 3}',
    b'"first", "id": "twin", "key": "twin", "externalId": "twin"',
    b'"first", "ID": "twin"',
]


def on(names):
    return pytest.mark.parametrize("subject", names, indirect=True)


def walk(reader, resource_type, as_texts):
    """Each page, with its texts read, or the error that ended the listing. And which had texts."""
    pages, error, request = [], [], PageRequest(resource_type, 10, accepts_texts=as_texts)
    with reader.open() as upstream:
        try:
            while not pages or (request.cursor and len(pages) < MOST_PAGES):
                pages.append(upstream.list_page(request))
                request = replace(request, cursor=pages[-1].next_cursor)
        except UpstreamError as failure:
            error = [(type(failure), failure.message)]
    had_texts = [page.unread is not None for page in pages if page.records or page.unread]
    return [*map(comparable, pages), *error], had_texts


def comparable(page):
    records = page.records
    if page.unread:
        assert records == []
        records = page.unread.read(page.unread.texts)
        singly = [record for text in page.unread.texts for record in page.unread.read([text])]
        assert len(records) == len(page.unread.texts)
        assert json_salvage.dumps(singly) == json_salvage.dumps(records)
    return replace(page, records=json_salvage.dumps(records), unread=None)


def compared(reader, resource_type="user"):
    """Checks that both listings agree. Returns whether each page with items came as texts."""
    whole, unasked = walk(reader, resource_type, as_texts=False)
    cut, had_texts = walk(reader, resource_type, as_texts=True)
    assert not any(unasked)
    assert cut == whole
    return had_texts


def rewrite(server, old, new, **selectors):
    def replaced(request, response):
        return Response(response.content().replace(old, new), response.status, response.headers)

    server.script(replaced, **{"kind": "list", **selectors})


@pytest.fixture
def reader(subject):
    """For an upstream that answers alike every time, and shows no secret."""
    if subject.type_name != "ldap":
        subject.server.tick = lambda: "1"
    if subject.type_name == "keycloak":
        subject.server.shuffled = list
    if subject.type_name == "authifi":
        subject.server.shows_passwords = False
    for resource in subject.settings.get("resources", {}).values():
        del resource["omit"]
    return Reader(subject.type_name, subject.settings)


@on(SUBJECTS)
def test_texts_are_offered_where_expected_and_give_the_same_pages(subject, reader):
    members = [subject.add_user(number) for number in range(25)]
    for number in range(12):
        subject.add_group(number, members[:2])
    offered = reader.open().offered_types()
    if "role" in offered:
        subject.server.put("role", *(group(n, []) | {"externalId": f"r-{n}"} for n in range(12)))
    for resource_type in offered:
        if subject.type_name == "ldap":  # Its cursors are random.
            had_texts = walk(reader, resource_type, as_texts=True)[1]
        else:
            had_texts = compared(reader, resource_type)
        assert set(had_texts) == {resource_type in TYPES_WITH_TEXTS[subject.type_name]}


@on(OVER_HTTP)
def test_reading_texts_makes_no_request(subject, reader):
    subject.server.add_users(3)
    subject.server.put("role", group(1, []))
    types = TYPES_WITH_TEXTS[subject.type_name] - {"group"}
    pages = [reader.page(resource_type, accepts_texts=True) for resource_type in types]
    subject.server.requests.clear()
    assert all(page.unread.read(page.unread.texts) for page in pages)
    assert subject.server.requests == []


@on(OVER_HTTP)
@pytest.mark.parametrize("spot", [SPOT, "u-2"], ids=["email", "id"])
def test_an_odd_or_damaged_value_gives_the_same_pages(subject, reader, spot):
    subject.server.put("user", user(1), user(2) | {"email": SPOT}, user(3))
    had_texts = []
    for value in ODD_VALUES:
        subject.server.heal()
        spoil(subject.server, value, spot, kind="list")
        had_texts += compared(reader)
    assert set(had_texts) == {True, False}


@on(OVER_HTTP)
def test_an_item_that_is_no_object_gives_the_same_pages(subject, reader):
    subject.server.add_users(3)
    rewrite(subject.server, b"}, {", b'}, null, 7, "text", [], {}, {')
    assert compared(reader) == [True]


@on(OVER_HTTP)
def test_a_repeated_page_gives_the_same_outcome(subject, reader):
    subject.server.add_users(25)
    pages = []
    subject.server.script(lambda _, page: pages.append(page) or pages[0], kind="list")
    assert set(compared(reader)) == {True}


@on(OVER_HTTP)
@pytest.mark.parametrize("name", [b"password", b"urn:x:PassWord", rb"p\u0061ssword"])
def test_a_page_with_a_password_offers_no_texts(subject, reader, name):
    subject.server.add_users(15)
    rewrite(subject.server, b'"u-12"', b'"u-12", "more": {"%b": "hunter2"}' % name)
    assert compared(reader) == [True, False]


@pytest.mark.parametrize(
    ("subject", "fields", "is_harmless"),
    [
        ("okta", b'"credentials": {"password": {}}', True),
        ("okta", b'"credentials": {"password": {"value": "hunter2"}}', False),
        ("keycloak", b'"requiredActions": ["UPDATE_PASSWORD"]', True),
        ("keycloak", b'"credentials": [{"type": "password", "value": "hunter2"}]', False),
    ],
    indirect=["subject"],
)
def test_a_vendors_mention_of_a_password_is_not_always_one(subject, reader, fields, is_harmless):
    subject.server.add_users(3)
    rewrite(subject.server, b'"id": "u-2"', b'"id": "u-2", ' + fields)
    assert compared(reader) == [is_harmless]


@on(["keycloak"])
def test_no_text_is_offered_for_a_keycloak_service_account(subject, reader):
    subject.server.add_users(3)
    rewrite(subject.server, b'"id": "u-2"', b'"id": "u-2", "serviceAccountClientId": "app"')
    assert compared(reader) == [True]
    assert len(reader.page(accepts_texts=True).unread.texts) == 2


@on(["authifi"])
@pytest.mark.parametrize("envelope", ["data", "items", "results"])
def test_authifi_offers_texts_in_each_envelope(subject, reader, envelope):
    subject.server.add_users(3)
    subject.server.envelope = envelope
    assert compared(reader) == [True]


@pytest.mark.parametrize(
    ("memberships", "types"),
    [("groups", {"user"}), ("users", {"user", "group"}), ("search", {"group"})],
)
def test_scim_offers_texts_where_memberships_take_no_request(memberships, types):
    with FaultyUpstream() as server:
        server.add_users(2)
        groups = [{"id": "g-1", "members": [{"value": "u-1"}]}]
        server.reply({"totalResults": 1, "Resources": groups}, resource_type="group")
        reader = Reader("scim", server.scim_settings() | {"memberships": memberships})
        for name in ("user", "group"):
            assert compared(reader, name) == [name in types]


@pytest.mark.parametrize(
    ("changes", "has_texts"),
    [
        ({"omit": "pin"}, False),
        ({"items": '@."results"'}, True),
        ({"items": "results[*]"}, False),
        ({"items": "results[?state == 'on']"}, False),
        ({"next": "meta.next && meta.after || `null`"}, True),
        ({"next": "not_null(links[?rel == 'next'].href | [0], meta.after)"}, True),
        ({"next": "results[-1].about && meta.after"}, False),
        ({"next": "length(results) > `0` && type(results[0]) == 'object' && meta.after"}, False),
        ({"next": "(*[0].key | [0]) && meta.after"}, False),
        ({"next": "contains(to_string(@), 'User') && meta.after"}, False),
        ({"externalId": "to_string(key)", "attributes": "{a: about}"}, True),
        ({"paging": "offset", "externalId": "to_string(key)"}, False),
        ({"paging": "offset", "externalId": "about.mail"}, True),
        ({"paging": "offset", "externalId": "missing"}, True),
        ({"paging": "offset", "displayName": "abs(key)"}, True),
    ],
    ids=str,
)
def test_rest_offers_texts_unless_its_settings_need_the_items(changes, has_texts):
    with RestSimulator("cursor") as api:
        api.tick = lambda: "1"
        api.add_users(25)
        assert compared(Reader("rest", api.settings(**{"omit": None} | changes))) == [has_texts] * 3


@pytest.mark.parametrize(
    ("body", "items", "following", "has_texts"),
    [
        ("%s", "@", "`null`", True),
        ("\ufeff%s", "@", "`null`", True),
        ("%s", "@", "[5].key", False),
        ('{"a": {"b": %s, "c": [{"d": null}]}}', "a.b", "a.c[0].d", True),
        ('{"a": {"b": %s}}', "a.b", "a.b[5].key", False),
        ('{"a": {"b": %s}}', "a.b", "a | b[5].key", False),
        ('{"a": [{"key": "overruled"}], "a": %s}', "a", "`null`", True),
    ],
)
def test_rest_cuts_a_list_at_any_depth(body, items, following, has_texts):
    with RestSimulator("cursor") as api:
        api.reply((body % json.dumps([{"key": "g-1"}, {"key": "g-2"}])).encode(), kind="list")
        settings = api.settings(omit=None, itemPath=None, items=items, next=following)
        assert compared(Reader("rest", settings), "group") == [has_texts]
