"""Incremental runs and their watermark."""

from datetime import datetime, timedelta

import pytest

from app.connectors.store import ConnectorChanges, update_connector
from app.core.clock import now
from app.core.paging import Paging
from app.mirror.read.reader import Reader
from tests.support.faulty_upstream import user
from tests.support.mirrored import Mirrored
from tests.support.scim2_server import Scim2Server

LONG_AGO = now() - timedelta(days=1)


@pytest.fixture(params=["command", "scim"])
def mirror(request, in_workspace, upstream):
    """Five users that have long been unchanged, mirrored once."""
    mirror = Mirrored(request.param, getattr(upstream, f"{request.param}_settings")())
    upstream.add_users(5, modified=LONG_AGO)
    mirror.configure(strategy="incremental", pageSize=2)
    first = mirror.sync()
    assert (first.strategy, first.stats["added"]) == ("full", 5)
    return mirror


def watermark(mirror):
    return datetime.fromisoformat(mirror.status().as_json()["lastSyncCursor"])


def test_it_asks_only_for_changes_and_never_stales_the_absent(mirror, upstream):
    upstream.put("user", user(2, team="new"))
    upstream.remove("user", "u-3")

    run = mirror.sync()

    assert (run.strategy, run.stats["totalUpstreamRecords"]) == ("incremental", 1)
    assert mirror.resource("user", "u-2").attributes["team"] == "new"
    assert not mirror.stale_ids()
    assert mirror.sync(full=True).stats["staled"] == 1


def test_only_the_resources_that_it_saw_count_as_confirmed(mirror, upstream):
    upstream.put("user", user(2))
    mirror.sync()
    before = {id_: mirror.resource("user", id_).synced_at for id_ in ("u-1", "u-2")}

    assert mirror.sync().stats["unchanged"] == 1

    assert mirror.resource("user", "u-1").synced_at == before["u-1"]
    assert mirror.resource("user", "u-2").synced_at > before["u-2"]


def test_the_watermark_is_the_start_of_the_run_less_the_overlap(mirror, upstream):
    asked = []
    upstream.on_request(lambda _: asked.append(now()))

    run = mirror.sync()

    assert run.started_at <= watermark(mirror) + timedelta(minutes=5) <= asked[0]


def test_a_change_at_the_very_instant_of_the_watermark_arrives(mirror, upstream):
    upstream.put("user", user(6), modified=watermark(mirror))

    assert mirror.sync().stats["added"] == 1


def test_a_change_that_became_visible_only_after_its_run_arrives(mirror, upstream):
    before_the_run = now()
    mirror.sync()
    upstream.put("user", user(6), modified=before_the_run)

    assert mirror.sync().stats["added"] == 1


@pytest.mark.environment(SYNCSTEAD_WATERMARK_OVERLAP="0s")
def test_a_change_outlasts_a_failed_run(mirror, upstream):
    upstream.put("user", user(6))
    before = watermark(mirror)
    upstream.fail(401)
    assert mirror.sync().status == "error"
    assert watermark(mirror) == before
    upstream.heal()

    assert mirror.sync().stats["added"] == 1


def test_a_refused_filter_makes_a_full_run_that_says_why(mirror, upstream):
    upstream.refuse_modified_since = True
    upstream.remove("user", "u-3")

    run = mirror.sync()

    assert (run.status, run.strategy, run.stats["staled"]) == ("success", "full", 1)
    assert "not supported" in run.note


def test_a_change_of_rules_or_settings_makes_the_next_run_full(mirror):
    mirror.configure(filterRules={"emailDomains": ["example.com"]})
    assert [mirror.sync().strategy for _ in range(2)] == ["full", "incremental"]

    mirror.configure(staleRetention="1d", filterRules={"emailDomains": ["example.com"]})
    update_connector(mirror.connector, ConnectorChanges(name="Renamed", settings={}))
    assert mirror.sync().strategy == "incremental"

    update_connector(mirror.connector, ConnectorChanges(settings={"bearerToken": "mistyped"}))
    update_connector(
        mirror.connector, ConnectorChanges(settings={"bearerToken": "the-bearer-token"})
    )
    assert mirror.sync().strategy == "full"


def test_a_truncated_run_does_not_move_the_watermark(mirror):
    before = watermark(mirror)
    mirror.configure(filterRules={"maxRecords": 3})

    assert mirror.sync().stats["truncated"]
    assert watermark(mirror) == before


@pytest.mark.environment(SYNCSTEAD_WATERMARK_OVERLAP="0s")
def test_a_scim_server_that_we_did_not_write_is_mirrored(in_workspace):
    with Scim2Server() as server:
        users = [server.add_user(f"user{n}", displayName=f"User {n}") for n in range(7)]
        team = server.add_group("Team", users[:2])
        mirror = Mirrored("scim", server.settings())
        mirror.configure("group")
        assert mirror.sync("group").stats["added"] == 1
        mirror.configure("user", strategy="incremental", pageSize=3)
        assert mirror.sync().stats["pagesProcessed"] >= 3
        assert mirror.live_ids() == set(users)
        members = Reader().members_of(mirror.resource("group", team), False, Paging())
        assert [member.email for member in members.items] == [
            "user0@example.com",
            "user1@example.com",
        ]

        server.change(f"Users/{users[4]}", displayName="Renamed")
        server.delete(f"Users/{users[5]}")
        changes = mirror.sync()
        assert (changes.strategy, changes.stats["updated"]) == ("incremental", 1)
        assert mirror.resource("user", users[4]).display_name == "Renamed"

        full = mirror.sync(full=True)
        assert (full.stats["unchanged"], full.stats["staled"]) == (6, 1)
        assert mirror.stale_ids() == {users[5]}
