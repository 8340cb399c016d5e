"""A large reply is judged before it is parsed, and its list is parsed a few items at a time."""

import gzip
import json
import tracemalloc
from contextlib import contextmanager

import pytest

from app.records.shaper import Shaper
from app.upstreams.base import PageRequest
from app.upstreams.errors import UpstreamError
from app.upstreams.http.outlines import LIGHT_BYTES, TOO_HEAVY, is_too_heavy
from app.upstreams.http.reply import mentions_password
from app.upstreams.lazy_records import LazyRecords
from tests.support.faulty_upstream import user
from tests.support.http_server import LoopbackServer, Response
from tests.support.listing import Reader
from tests.support.subjects import OVER_HTTP

# Parsed, it would take 70 MB or more.
EMPTY_LISTS = b"[%b[]]" % (b"[]," * 1_000_000)
PADDING = b" " * 2_200_000


def command_page(*items, beside=b"0"):
    return b'{"success":true,"beside":%b,"data":{"resources":[%b]}}' % (beside, b",".join(items))


def record(external_id, value):
    return b'{"externalId":"%b","attributes":{"value":%b}}' % (external_id, value)


@contextmanager
def taking_at_most(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@pytest.fixture
def command(upstream):
    with Reader("command", upstream.command_settings()).open() as opened:
        yield opened


def padded(request, response):
    response.body = response.content() + PADDING


@pytest.mark.parametrize("subject", OVER_HTTP, indirect=True)
def test_a_large_reply_gives_the_same_records_without_holding_them(subject):
    server, reader = subject.server, Reader(subject.type_name, subject.settings)
    server.add_users(3)
    server.put("user", user(2, password="open sesame"))
    with reader.open() as upstream:
        small = upstream.list_page(PageRequest("user"))
        said = upstream.test_connection()
        server.script(padded, resource_type="user")
        large = upstream.list_page(PageRequest("user"))

        assert upstream.test_connection() == said
    assert isinstance(large.records, LazyRecords)
    assert (list(large.records), large.next_cursor) == (small.records, small.next_cursor)


def test_a_large_reply_with_a_password_gives_neither_that_nor_texts_to_digest(upstream):
    upstream.put("user", user(1, password="open sesame"))
    upstream.script(padded)

    with Reader("scim", upstream.scim_settings()).open() as scim:
        page = scim.list_page(PageRequest("user", accepts_texts=True))

    assert page.unread is None
    assert [one["externalId"] for one in page.records] == ["u-1"]
    assert "sesame" not in str(list(page.records))


@pytest.mark.parametrize(
    ("items", "is_lazy"),
    [
        ("data.people[?keep].person", True),
        ("data.people[*].person", True),
        ("data.people[].person", True),
        ("data.nested[].person", False),
        ("reverse(data.people)[].person", False),
    ],
)
def test_an_expression_finds_the_same_items_in_a_large_reply(items, is_lazy):
    people = [{"keep": n != 2, "person": {"id": n, "password": "x"}} for n in range(4)] + [{}]
    body = json.dumps({"data": {"people": people, "nested": [people]}}).encode()
    bodies = iter([body, body + PADDING])
    resources = {"user": {"path": "/people", "items": items, "paging": "none"}}

    with LoopbackServer(lambda request: Response(next(bodies))) as api:
        reader = Reader("rest", {"baseUrl": api.url, "resources": resources})
        small, large = reader.page().records, reader.page().records

    assert len(small) >= 3
    assert (list(large), isinstance(large, LazyRecords)) == (small, is_lazy)


@pytest.mark.parametrize(
    "damage", [b'"\xff"', b'"\\q"', b'"\x01"', b'"\\ud800"', b"NaN", b"9" * 5000]
)
def test_damage_in_a_large_reply_costs_what_it_does_in_a_small_one(upstream, command, damage):
    body = command_page(record(b"a", b'"\\"\\\\"'), record(b"b", damage), record(b"c", b"1"))

    def shaped(reply):
        upstream.reply(reply, times=1)
        records = command.list_page(PageRequest("user")).records
        return isinstance(records, LazyRecords), Shaper("user").shape(records)

    assert shaped(body + PADDING) == (True, shaped(body)[1])


def test_a_record_of_too_many_values_is_rejected_alone_and_by_its_id(upstream, command):
    upstream.reply(command_page(record(b"a", EMPTY_LISTS), record(b"b", b"1")))

    with taking_at_most(50):
        shaped = Shaper("user").shape(command.list_page(PageRequest("user")).records)
        command.test_connection()

    assert [one.external_id for one in shaped.records] == ["b"]
    assert [(one.external_id, one.message) for one in shaped.rejections] == [
        ("a", f"the record {TOO_HEAVY}")
    ]


def test_what_is_too_heavy_follows_from_how_many_and_how_tiny_its_values_are():
    member = b'{"id":123456,"name":"Ann Lee","email":"ann@example.com","active":true},'

    assert not is_too_heavy(b"[%b0]" % (member * 700_000))
    assert is_too_heavy(b"[%b0]" % (b"0," * 1_500_000))
    assert is_too_heavy(b"[%b0]" % (b"1234," * 8_000_000))


def test_a_record_of_one_endless_text_is_rejected_unparsed(upstream, command):
    upstream.reply(command_page(record(b"a", b'"%b"' % (b"x" * 34_000_000))))
    records = command.list_page(PageRequest("group")).records

    with taking_at_most(10):
        [rejection] = Shaper("group").shape(records).rejections

    assert (rejection.external_id, rejection.message) == ("a", "the record is larger than 16 MB")


def test_a_record_that_could_be_read_may_still_hold_too_many_values():
    [rejection] = Shaper("user").shape([user(1, zeros=[0] * 1_000_000)]).rejections

    assert rejection.message == "the record holds more than 1,000,000 values"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda: command_page(*[EMPTY_LISTS[1:-1]] * 2), "more than 1,000,000 items"),
        (lambda: command_page(b"NaN", *[EMPTY_LISTS[1:-1]] * 2), "more than 1,000,000 items"),
        (lambda: b"{%b}" % b",".join([b'"a":0'] * 400_001), "more than 400,000 fields"),
        (lambda: command_page(b"1", beside=EMPTY_LISTS), TOO_HEAVY),
    ],
    ids=["items", "damaged items", "fields", "beside the list"],
)
def test_a_reply_past_a_limit_is_refused_unparsed(upstream, command, body, words):
    upstream.reply(gzip.compress(body(), 1), headers={"Content-Encoding": "gzip"})

    with taking_at_most(85), pytest.raises(UpstreamError, match=words) as refusal:
        command.list_page(PageRequest("user"))

    assert (refusal.value.cause, len(upstream.requests)) == ("reply_too_large", 1)


def test_a_single_record_or_an_error_of_too_many_values_is_not_parsed(upstream, command):
    body = b'{"success":true,"data":{"resource":%b}}' % record(b"a", EMPTY_LISTS)

    for status, words in ((200, TOO_HEAVY), (403, "HTTP 403")):
        upstream.reply(body, status, kind="get", times=1)
        with taking_at_most(50), pytest.raises(UpstreamError, match=words):
            command.fetch("user", "a")


def test_a_password_is_noticed_wherever_it_stands_in_a_large_reply():
    for before in range(LIGHT_BYTES - 12, LIGHT_BYTES + 2):
        assert mentions_password(b" " * before + b'"PassWord":"x"')
