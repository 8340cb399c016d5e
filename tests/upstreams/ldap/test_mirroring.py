"""Real directories, mirrored by real runs."""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import pytest

from app.core.paging import Paging
from app.mirror.read.reader import Reader
from app.runs.controls import list_runs
from tests.support.mirrored import Mirrored
from tests.support.slapd import PEOPLE, Slapd
from tests.support.tcp_relay import tcp_relay


@dataclass
class Office:
    """Five users. Group `outer` holds the first, and `inner`, which holds the next two."""

    server: Any
    base: str
    mirror: Mirrored
    users: list[str]
    inner: str
    outer: str

    def resource(self, resource_type, dn):
        return self.mirror.resource(resource_type, self.server.id_of(dn))

    def ids(self, *dns):
        return {self.server.id_of(dn) for dn in dns}

    def members(self, group, transitive):
        return ids_in(Reader().members_of(self.resource("group", group), transitive, Paging()))


def ids_in(paged):
    return {resource.external_id for resource in paged.items}


@pytest.fixture(params=["slapd", "samba"])
def office(request, in_workspace):
    server = request.getfixturevalue(request.param)
    base = PEOPLE if request.param == "slapd" else request.getfixturevalue("unit")
    # Account names are unique in a whole domain.
    suffix = uuid4().hex[:8]
    users = [server.add_user(f"user{number}-{suffix}", base) for number in range(5)]
    inner = server.add_group(f"inner-{suffix}", users[1:3], base)
    outer = server.add_group(f"outer-{suffix}", [users[0], inner], base)
    mirror = Mirrored("ldap", server.settings(baseDn=base))
    for resource_type, count in (("group", 2), ("user", 5)):
        mirror.configure(resource_type, pageSize=2, strategy="incremental")
        run = mirror.sync(resource_type)
        assert (run.status, run.stats["added"]) == ("success", count), run.error
        assert run.warnings == []
    return Office(server, base, mirror, users, inner, outer)


def test_a_directory_is_mirrored_with_its_direct_and_transitive_members(office):
    first, second, third, *_ = office.users

    assert office.mirror.live_ids("user") == office.ids(*office.users)
    assert office.members(office.outer, False) == office.ids(first, office.inner)
    assert office.members(office.outer, True) == office.ids(first, office.inner, second, third)
    groups = Reader().groups_of(office.resource("user", second), True, Paging())
    assert ids_in(groups) == office.ids(office.inner, office.outer)


def test_a_rename_is_an_update_and_the_user_stays_in_its_group(office):
    old = office.users[1]
    resource_id = office.resource("user", old).id
    new = office.server.rename(old, old.replace("user1", "moved"))
    if isinstance(office.server, Slapd):
        # What Active Directory does by itself, and OpenLDAP with its refint overlay.
        office.server.replace(office.inner, member=[new, office.users[2]])

    users, groups = office.mirror.sync("user"), office.mirror.sync("group")

    assert (users.strategy, groups.strategy) == ("incremental", "incremental")
    assert (users.stats["added"], users.stats["updated"], groups.stats["updated"]) == (0, 1, 0)
    assert office.resource("user", new).id == resource_id
    assert office.members(office.inner, False) == office.ids(new, office.users[2])


def test_a_deleted_user_goes_stale_in_a_full_run_only(office):
    gone = office.ids(office.users[4])
    office.server.delete(office.users[4])

    assert office.mirror.sync("user").stats["staled"] == 0
    stats = office.mirror.sync("user", full=True).stats
    assert (stats["staled"], stats["unchanged"]) == (1, 4)
    assert office.mirror.stale_ids("user") == gone


def test_a_user_who_stops_matching_the_filter_goes_stale_in_an_incremental_run(in_workspace, slapd):
    leaver, _ = (slapd.add_user(uid, title="staff") for uid in ("leaver", "stays"))
    slapd.add_user("never", title="guest")
    mirror = Mirrored("ldap", slapd.settings(userFilter="(title=staff)"))
    mirror.configure(strategy="incremental")
    mirror.sync()
    slapd.replace(leaver, title="former")

    run = mirror.sync()

    assert (run.strategy, run.stats["staled"]) == ("incremental", 1)
    assert mirror.stale_ids() == {slapd.id_of(leaver)}


def test_a_size_limit_fails_the_run_with_advice_and_nothing_goes_stale(in_workspace, tmp_path):
    with Slapd(tmp_path / "slapd", limits="size=4") as server:
        users = [server.add_user(f"user{number}") for number in range(4)]
        mirror = Mirrored("ldap", server.settings())
        mirror.configure(pageSize=2, removalGuard=None)
        assert mirror.sync().stats["added"] == 4
        server.delete(users[0])
        for number in range(4, 8):
            server.add_user(f"user{number}")

        run = mirror.sync()

    assert run.status == "error"
    assert "size.prtotal=unlimited" in run.error
    assert mirror.stale_ids() == set()


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
def test_a_retry_after_a_lost_connection_lists_everything_again(in_workspace, slapd):
    slapd.add_group("first")
    slapd.add_group("second", [slapd.add_user("ada")])
    with tcp_relay(slapd.port, hang_up_at=b"entryDN") as relay:
        mirror = Mirrored("ldap", slapd.settings(url=f"ldap://127.0.0.1:{relay.port}"))
        mirror.configure("group", pageSize=1)
        failed = mirror.sync("group")
        assert (failed.status, len(mirror.live_ids("group"))) == ("error", 1)
        relay.hang_up_at = None

        [queued] = list_runs([mirror.collection("group")], Paging(), "queued").items
        retry = mirror.finish(queued.id)

    assert (retry.status, retry.attempt) == ("success", 2)
    assert len(mirror.live_ids("group")) == 2
