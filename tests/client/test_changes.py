"""`Client.changes` against the real server."""

import re
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from itertools import islice
from threading import Event
from urllib.parse import urlsplit

import pytest

from app.core.clock import now
from app.core.database import action, maintenance_scope
from app.mirror.log.trimming import trim_log
from syncstead_client import Client, CursorStale, Refused, Unreachable
from tests.support.api_client import create_token
from tests.support.changes import Staff, brief, person, team
from tests.support.commands import CHECKOUT
from tests.support.http_server import LoopbackServer, Response
from tests.support.tcp_relay import tcp_relay

STORY = [
    "resource.created ada",
    "resource.created bo",
    "resource.created admins",
    "membership.added admins ada",
    "resource.updated ada",
    "user.deactivated ada",
]


@pytest.fixture
def hr(admin):
    staff = Staff(admin)
    staff.users(person("ada"), person("bo"))
    staff.groups(team("admins", "ada"))
    staff.users(person("ada", active=False))
    return staff


@pytest.fixture
def token(app, workspace_id, hr):
    return create_token(app, workspace_id, "connector:read")


@pytest.fixture
def client(live_server, token):
    return Client(live_server, token)


@pytest.fixture
def relay(live_server):
    with tcp_relay(urlsplit(live_server).port) as running:
        running.url = f"http://127.0.0.1:{running.port}"
        yield running


def news(changes):
    return [brief(change) for change in changes]


def test_it_passes_on_every_condition_through_all_pages(admin, hr, client):
    def wanted(*collection, **conditions):
        return news(client.changes(*collection, page_size=2, **conditions))

    everything = list(client.changes())
    assert everything == admin.get("/api/changes").json["data"]
    assert wanted() == wanted(["hr.user", "hr.group"]) == STORY
    assert wanted("hr.group") == STORY[2:4]
    assert wanted(type="user.deactivated") == STORY[5:]
    assert wanted(type=iter(["membership.added", "user.deactivated"])) == [STORY[3], STORY[5]]
    assert wanted(resource_id=hr.resources()["bo"]["id"]) == [STORY[1]]
    text = everything[2]["timestamp"]
    in_delhi = datetime.fromisoformat(text).astimezone(timezone(timedelta(hours=5.5)))
    assert wanted(since=text) == wanted(since=in_delhi) == STORY[2:]


def test_now_is_when_it_was_called_and_another_loop_gives_what_has_come_since(hr, client):
    changes = client.changes(since="now")
    at_first = changes.cursor
    hr.users(person("cy"))
    assert (news(changes), news(changes)) == (["resource.created cy"], [])

    hr.users(person("di"))
    assert news(client.changes(cursor=changes.cursor)) == news(changes) == ["resource.created di"]
    assert len(news(client.changes(since="now", cursor=at_first))) == 2


@pytest.mark.parametrize("page_size", [1, 3, 1000])
def test_resuming_from_any_point_repeats_only_the_change_that_was_in_hand(client, page_size):
    for index in range(len(STORY)):
        changes = client.changes(page_size=page_size)
        assert news(islice(changes, index + 1)) == STORY[: index + 1]

        assert news(client.changes(cursor=changes.cursor, page_size=page_size)) == STORY[index:]
        with_smaller_pages = news(client.changes(cursor=changes.cursor, page_size=2))
        assert with_smaller_pages[index - len(STORY) :] == STORY[index:]


def test_a_failure_raises_and_another_loop_goes_on(relay, token):
    changes = Client(relay.url, token).changes(page_size=2)
    assert news(islice(changes, 3)) == STORY[:3]

    relay.hang_up_at = b"/api/changes"
    for _ in range(2):
        with pytest.raises(Unreachable):
            next(changes)

    relay.hang_up_at = None
    assert news(changes) == STORY[3:]


def test_a_follower_polls_and_outlasts_an_outage(relay, token, hr):
    pauses = []

    def meanwhile(seconds):
        pauses.append(seconds)
        relay.hang_up_at = b"/api/changes" if 2 <= len(pauses) <= 5 else None
        if len(pauses) == 3:
            hr.users(person("cy"))

    client = Client(relay.url, token, max_attempts=1, sleep=meanwhile)
    changes = client.changes(follow=True, poll_every=7)

    assert news(islice(changes, len(STORY) + 1)) == [*STORY, "resource.created cy"]
    assert pauses[:2] == [7, 7]
    assert len(pauses[2:]) == 4
    assert pauses[2:] == sorted(pauses[2:])


def test_stop_ends_a_followers_pause(token):
    stop = Event()

    def busy(request):
        stop.set()
        return Response(b"Busy", 503, {"Retry-After": "3600"})

    with LoopbackServer(busy) as server:
        assert list(Client(server.url, token).changes(follow=True, stop=stop)) == []


def test_stopping_in_mid_page_leaves_a_cursor_past_what_was_handled(client):
    stop = Event()
    changes = client.changes(follow=True, stop=stop)
    for change in changes:
        if brief(change) == STORY[2]:
            stop.set()

    assert news(client.changes(cursor=changes.cursor)) == STORY[3:]


@pytest.mark.parametrize("follow", [False, True])
def test_refusals_are_raised_also_to_a_follower(app, hr, client, follow):
    cursor = client.changes(since="now").cursor
    hr.users(person("cy"))
    with app.app_context(), maintenance_scope(), action():
        while trim_log(now() + timedelta(minutes=1)):
            pass

    with pytest.raises(CursorStale, match="past their retention") as raised:
        next(client.changes(cursor=cursor, follow=follow))
    assert (raised.value.status, raised.value.code) == (410, "cursor_stale")
    for status, mistake in [(404, {"collection": "crm.user"}), (422, {"cursor": "nonsense"})]:
        with pytest.raises(Refused) as raised:
            next(client.changes(follow=follow, **mistake))
        assert (type(raised.value), raised.value.status) == (Refused, status)


@pytest.mark.parametrize(
    "answer",
    [
        Response({"data": [], "nextCursor": None, "complete": True}),
        Response({"data": [], "nextCursor": "1"}),
        Response({"data": [{"id": "a"}], "nextCursor": "1", "complete": False}),
        Response(b"<html>Gone", 410),
    ],
)
def test_an_answer_that_is_not_syncsteads_is_never_the_logs_end(answer):
    with LoopbackServer(lambda request: answer) as server, pytest.raises(Unreachable):
        list(Client(server.url, "secret").changes())


def test_mistakes_are_named_at_the_call(client):
    for cause, mistake in [
        ("collection is empty", {"collection": []}),
        ("type is empty", {"type": ["user.deactivated", " "]}),
        ("resource_id is None", {"resource_id": None}),
        ("cursor is empty", {"cursor": ""}),
        ("time zone", {"since": now().replace(tzinfo=None)}),
        ("page_size", {"page_size": 0}),
        ("poll_every", {"poll_every": 0}),
    ]:
        with pytest.raises(ValueError, match=cause):
            client.changes(**mistake)


def test_the_docs_example_prints_who_has_left_since_it_last_ran(live_server, token, hr, tmp_path):
    section = (CHECKOUT / "docs" / "client.md").read_text().partition("## Following changes")[2]
    script = re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]
    variables = {
        "PYTHONPATH": CHECKOUT / "client" / "src",
        "SYNCSTEAD_URL": live_server,
        "SYNCSTEAD_TOKEN": token,
    }

    def run():
        command = [sys.executable, "-S", "-c", script]
        return subprocess.check_output(command, env=variables, cwd=tmp_path, text=True, timeout=60)

    assert run() == ""
    hr.users(person("bo", active=False))
    assert (run(), run()) == ("bo has left\n", "")
