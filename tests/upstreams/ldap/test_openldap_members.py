import time
from datetime import timedelta

import pytest

from app.core import clock
from app.upstreams.base import PageRequest
from app.upstreams.errors import UpstreamError
from app.upstreams.ldap.changes import MAX_CHANGES_TO_TRACE
from app.upstreams.ldap.members import MAX_NAMES_TO_ASK_FOR
from tests.support.ldap_listing import members_of, upstream_for
from tests.support.slapd import GROUPS, PEOPLE, SUFFIX
from tests.support.tcp_relay import tcp_relay


def watermark_after(server, dn):
    """Waits out the second in which the entry last changed: timestamps are no finer."""
    watermark = server.changed_at(dn) + timedelta(seconds=1)
    while clock.now() < watermark + timedelta(milliseconds=20):
        time.sleep(0.02)
    return watermark


def test_each_way_to_list_members_gives_external_ids(slapd):
    ada, bo = slapd.add_user("ada"), slapd.add_user("bo")
    inner = slapd.add_group("inner", [ada])
    slapd.add_group("outer", [inner, bo])
    slapd.add_group("empty")
    slapd.add(f"cn=unique,{GROUPS}", objectClass="groupOfUniqueNames", uniqueMember=f"{bo}#'01'B")
    slapd.add(f"cn=posix,{GROUPS}", objectClass="posixGroup", gidNumber=7, memberUid=["ada", "*"])
    ada, bo, inner = map(slapd.id_of, (ada, bo, inner))

    assert members_of(slapd.settings(), page_size=2) == {
        "inner": {ada},
        "outer": {inner, bo},
        "empty": set(),
        "unique": {bo},
        "posix": {ada},
    }


def test_a_member_is_found_however_its_name_is_spelled(slapd):
    spellings = {
        r"Martin\, Élodie (HR)*": r"CN=martin\2C  éLODIE (hr)* , OU=People, DC=Example,DC=test",
        "Weiß": f"cn=WEIß,{PEOPLE}",
    }
    person = {"objectClass": "inetOrgPerson", "sn": "x"}
    ids = {slapd.id_of(slapd.add(f"cn={name},{PEOPLE}", **person)) for name in spellings}
    other = slapd.add(f"cn=Weiss,{PEOPLE}", **person)
    slapd.add_group("first", [other])
    slapd.add_group("second", spellings.values())
    slapd.add_group("third", spellings.values())

    members = members_of(slapd.settings())

    assert members == {"first": {slapd.id_of(other)}, "second": ids, "third": ids}


def test_names_outside_the_connector_are_not_members(slapd):
    staff, guest = slapd.add_user("staff", title="staff"), slapd.add_user("guest")
    slapd.add_group("all", [staff, guest, f"uid=gone,{PEOPLE}", "uid=far,dc=elsewhere", SUFFIX])

    assert members_of(slapd.settings(userFilter="(title=staff)")) == {"all": {slapd.id_of(staff)}}


def test_a_failure_while_resolving_fails_the_page(slapd):
    slapd.add_group("staff", [slapd.add_user("ada")])

    with tcp_relay(slapd.port, hang_up_at=b"entryDN") as relay, pytest.raises(UpstreamError):
        members_of(slapd.settings(url=f"ldap://127.0.0.1:{relay.port}"))


def test_a_big_group_takes_few_searches_and_a_member_renamed_midway_is_kept(slapd):
    users = [slapd.add_user(f"user{number}") for number in range(MAX_NAMES_TO_ASK_FOR + 50)]
    slapd.add_group("big", users)
    small = slapd.add_group("small", users[:1])
    first_id = slapd.id_of(users[0])

    with (
        tcp_relay(slapd.port) as relay,
        upstream_for(slapd.settings(url=f"ldap://127.0.0.1:{relay.port}")) as upstream,
    ):
        first = upstream.list_page(PageRequest("group", 1))
        requests = len(relay.requests)
        slapd.replace(small, member=slapd.rename(users[0], f"uid=renamed,{PEOPLE}"))
        second = upstream.list_page(PageRequest("group", 1, first.next_cursor))

    assert len(set(first.records[0]["attributes"]["members"])) == len(users)
    assert requests < 10
    assert second.records[0]["attributes"]["members"] == [first_id]


def test_an_incremental_listing_holds_the_groups_whose_members_may_differ(slapd):
    ada, bo, cy = (slapd.add_user(uid, title="staff") for uid in ("ada", "bo", "cy"))
    ada_id, bo_id = slapd.id_of(ada), slapd.id_of(bo)
    slapd.add_group("untouched", [bo])
    slapd.add_group("awaits a newcomer", [bo, f"uid=new,{PEOPLE}"])
    slapd.add_group("loses a leaver", [bo, cy])
    follows = slapd.add_group("follows a rename", [ada, bo])
    since = watermark_after(slapd, follows)

    slapd.replace(follows, member=[slapd.rename(ada, f"uid=ada2,{GROUPS}"), bo])
    new_id = slapd.id_of(slapd.add_user("new", title="staff"))
    slapd.replace(cy, title="former")
    settings = slapd.settings(userFilter="(title=staff)")

    assert members_of(settings, modified_since=since) == {
        "awaits a newcomer": {bo_id, new_id},
        "loses a leaver": {bo_id},
        "follows a rename": {ada_id, bo_id},
    }
    for number in range(MAX_CHANGES_TO_TRACE):
        slapd.add_user(f"user{number}")
    assert members_of(settings, modified_since=since) == members_of(settings)
