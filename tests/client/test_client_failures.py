"""`Client` against servers that are busy, broken or not Syncstead."""

import json
from contextlib import ExitStack

import pytest

from syncstead_client import Busy, Client, Unavailable, Unreachable, quote
from tests.support.http_server import LoopbackServer, Response

FRESHNESS = {"level": "fresh", "lastSuccessAt": "2026-01-01T00:00:00Z", "overdueSeconds": 0}
MEMBER = {"isMember": True, "path": ["admins"], "active": True, "freshness": FRESHNESS}
NONE_MISSING = {"data": [], "missing": [], "freshness": FRESHNESS}
NOON = "Thu, 01 Jan 2026 12:00:00 GMT"
QUESTIONS = {
    "find": lambda client: list(client.find("hr")),
    "lookup": lambda client: client.lookup("hr", external_ids=["ada"]),
    "is_member": lambda client: client.is_member("hr", "ada", "admins"),
}


def page(*ids, cursor=None):
    data = [{"id": resource_id} for resource_id in ids]
    return {"data": data, "total": 3, "nextCursor": cursor, "freshness": FRESHNESS}


def error(status, code, retry_after=None):
    body = {"code": code, "message": "Not now.", "details": [{"field": "f", "message": "m"}]}
    headers = {} if retry_after is None else {"Retry-After": retry_after, "Date": NOON}
    return Response({"error": body}, status, headers)


@pytest.fixture
def pauses():
    return []


@pytest.fixture
def scripted(pauses):
    """A client, and the requests of a server that gives these answers and repeats the last."""
    with ExitStack() as servers:

        def make(*answers, **options):
            left = [one if isinstance(one, Response) else Response(one) for one in answers]
            server = LoopbackServer(lambda request: left.pop(0) if len(left) > 1 else left[0])
            servers.enter_context(server)
            return Client(server.url, "secret", sleep=pauses.append, **options), server.requests

        yield make


def test_pages_are_fetched_as_they_are_needed_and_anew_for_each_loop(scripted):
    client, requests = scripted(page("a", cursor="1"), page(cursor="2"), page("b"), page("c"))
    results = client.find("hr", email="a+b@example.com")
    assert requests == []

    resources = iter(results)
    assert (results.total, next(resources), len(requests)) == (3, {"id": "a"}, 1)
    assert list(resources) == [{"id": "b"}]
    assert list(results) == [{"id": "c"}]
    assert [request.query.get("cursor") for request in requests] == [None, "1", "2", None]
    assert {request.query["email"] for request in requests} == {"a+b@example.com"}


def test_a_limit_fetches_no_more_than_it_needs(scripted):
    client, requests = scripted(page("a", "b", cursor="1"))
    assert len(list(client.find(limit=2))) == 2
    assert [request.query["pageSize"] for request in requests] == ["2"]


@pytest.mark.parametrize(
    ("busy", "pause"),
    [
        (error(429, "rate_limited", "7"), 7),
        (error(503, "reshaping", "0"), 0),
        (error(503, "unavailable", "Thu, 01 Jan 2026 12:00:09 GMT"), 9),
        (error(503, "unavailable", "Thu Jan  1 12:00:09 2026"), 9),
        (error(503, "unavailable", "Thu, 01 Jan 2026 11:00:00 GMT"), 0),
        (Response(b"<html>", 503, {"Retry-After": NOON, "Date": []}), 0),
        (Response(b"<html>Slow down", 429, {"Retry-After": "2"}), 2),
    ],
)
def test_it_waits_as_told_and_repeats_the_request(scripted, pauses, busy, pause):
    client, requests = scripted(page("a", cursor="1"), busy, page("b"), busy, NONE_MISSING)

    assert list(client.find()) == [{"id": "a"}, {"id": "b"}]
    assert client.lookup("hr", emails=["a@example.com"]).missing == []

    assert pauses == [pause, pause]
    assert (requests[1].target, requests[3].body) == (requests[2].target, requests[4].body)


@pytest.mark.parametrize(
    ("options", "retry_after", "expected"),
    [({"max_attempts": 3}, 0, [0, 0]), ({"max_wait": 10}, 5, [5, 5]), ({}, 3600, [])],
)
def test_attempts_and_waiting_are_bounded(scripted, pauses, options, retry_after, expected):
    client, requests = scripted(error(503, "reshaping", retry_after), **options)

    with pytest.raises(Busy, match=rf"Not now\. Gave up at attempt {len(expected) + 1}") as raised:
        client.is_member("hr", "ada", "admins")

    assert (raised.value.code, raised.value.retry_after) == ("reshaping", retry_after)
    assert (pauses, len(requests)) == (expected, len(expected) + 1)


@pytest.mark.parametrize(
    ("status", "code", "retry_after"),
    [
        (503, "query_timeout", None),
        (503, "unavailable", "soon"),
        (503, "unavailable", "-1"),
        (429, "rate_limited", None),
        (500, "internal_error", "1"),
    ],
)
def test_other_failures_of_the_server_are_raised_at_once(scripted, status, code, retry_after):
    client, requests = scripted(error(status, code, retry_after))

    with pytest.raises(Unavailable, match=r"^Not now\.$") as raised:
        list(client.find())

    assert (raised.value.status, raised.value.code, len(requests)) == (status, code, 1)
    assert raised.value.details == [{"field": "f", "message": "m"}]


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_an_answer_that_is_not_syncsteads_is_never_a_no(scripted, ask):
    whole = json.dumps(page() | MEMBER | NONE_MISSING).encode()
    answers = [
        Response(b"<html>Log in to the Wi-Fi"),
        Response(b"<html>No such page", 404),
        Response(b"<html>Down", 503),
        Response(status=204),
        Response(wire=[]),
        Response(wire=[b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n", whole]),
        Response(wire=[b"HTTP/1.1 200 OK\r\n\r\n", whole[:-1]]),
        *map(Response, [None, [], {}, {"data": []}, {"isMember": False}]),
        page() | MEMBER | NONE_MISSING | {"data": {}, "isMember": "false"},
        page() | MEMBER | NONE_MISSING | {"data": [{}], "isMember": None},
    ]
    client, requests = scripted(*answers, Response(whole))

    for _ in answers:
        with pytest.raises(Unreachable) as raised:
            ask(client)
        assert "secret" not in str(raised.value)

    assert len(requests) == len(answers)
    ask(client)


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_the_token_follows_no_redirect(scripted, ask):
    with LoopbackServer(lambda request: Response(MEMBER)) as elsewhere:
        client, _ = scripted(Response(status=307, headers={"Location": elsewhere.url}))
        with pytest.raises(Unreachable, match="307"):
            ask(client)
    assert elsewhere.requests == []


def test_a_server_from_before_queries_cannot_answer_everyone(scripted):
    client, _ = scripted({"data": [{"id": "anyone"}], "page": 1, "pageSize": 20, "total": 1})
    with pytest.raises(Unreachable):
        next(iter(client.find("hr", email="ada@example.com")))


@pytest.mark.parametrize("second", [Response(b"<html>"), Response(wire=[]), page(cursor="1")])
def test_a_walk_that_breaks_off_or_circles_raises(scripted, second):
    client, _ = scripted(page("a", cursor="1"), second)
    with pytest.raises(Unreachable):
        list(client.find())


def test_a_lookup_whose_later_batch_fails_gives_nothing(scripted):
    client, requests = scripted(NONE_MISSING, Response(b"Bad gateway", 502))
    with pytest.raises(Unreachable, match="502"):
        client.lookup("hr", external_ids=map(str, [*range(1001), 0]))
    assert [len(request.json["externalIds"]) for request in requests] == [1000, 1]


def test_mistakes_are_named_before_anything_is_sent(scripted):
    client, requests = scripted(page("anyone"))
    for name in ("connector", "type", "filter", "email", "member_of", "fields", "max_age"):
        for empty in ("", " "):
            with pytest.raises(ValueError, match=r"is empty|slug"):
                client.find(**{name: empty})
    for cause, mistake in [
        ("fields is empty", lambda: client.find(fields=[])),
        ("email is None", lambda: client.find(email=None)),
        ("member_of is None", lambda: client.find(member_of=None)),
        ("slug", lambda: client.find("..")),
        ("limit", lambda: client.find(limit=0)),
        ("page_size", lambda: client.find(page_size=1001)),
        ("member is empty", lambda: client.is_member("hr", "", "admins")),
        ("either", lambda: client.lookup("hr")),
        ("either", lambda: client.lookup("hr", external_ids=[], emails=[])),
        ("lists", lambda: client.lookup("hr", emails="ada@example.com")),
        ("max_attempts", lambda: scripted(max_attempts=0)),
    ]:
        with pytest.raises(ValueError, match=cause):
            mistake()
    with pytest.raises(TypeError, match="NoneType"):
        quote(None)

    assert not client.lookup("hr", emails=[])
    assert requests == []
