"""What changes for an entry while its timestamp and USN stay."""

from datetime import timedelta
from uuid import uuid4

import pytest

from app.core import clock
from app.upstreams.errors import IncrementalRefused
from tests.support.ldap_listing import pages_of
from tests.support.mirrored import Mirrored
from tests.support.slapd import PEOPLE, Slapd


@pytest.fixture
def slapd(tmp_path):
    with Slapd(tmp_path, more="overlay memberof") as server:
        yield server


def changes(server, resource_type, **settings):
    since = clock.now() - timedelta(hours=1)
    return pages_of(server.settings(**settings), resource_type, modified_since=since)[-1]


@pytest.mark.parametrize(
    ("flavor", "attribute"),
    [("slapd", "memberOf"), ("samba", "memberOf"), ("samba", "memberOf:1.2.840.113556.1.4.1941:")],
)
def test_the_next_run_notices_who_left_and_who_joined(request, in_workspace, flavor, attribute):
    server = request.getfixturevalue(flavor)
    base = PEOPLE if flavor == "slapd" else request.getfixturevalue("unit")
    suffix = uuid4().hex[:8]
    stays, leaves, joins = (server.add_user(f"user{n}-{suffix}", base) for n in range(3))
    staff = server.add_group(f"staff-{suffix}", [stays, leaves], base)
    everyone = server.add_group(f"all-{suffix}", [stays, leaves, joins], base)
    mirror = Mirrored("ldap", server.settings(baseDn=base, userFilter=f"({attribute}={staff})"))
    for resource_type in ("group", "user"):
        mirror.configure(resource_type, strategy="incremental")
        mirror.sync(resource_type)
    assert mirror.live_ids() == {server.id_of(stays), server.id_of(leaves)}
    stamp = "entryCSN" if flavor == "slapd" else "uSNChanged"
    stamps = [server.read(dn, stamp) for dn in (leaves, joins)]

    server.replace(staff, member=[stays, joins])
    assert [server.read(dn, stamp) for dn in (leaves, joins)] == stamps
    runs = [mirror.sync("group"), mirror.sync("user")]

    expected = {server.id_of(stays), server.id_of(joins)}
    assert (mirror.live_ids(), mirror.stale_ids()) == (expected, {server.id_of(leaves)})
    assert set(mirror.resource("group", server.id_of(everyone)).attributes["members"]) == expected
    assert all(run.strategy == "full" and "`userFilter` uses" in run.note for run in runs)


@pytest.mark.parametrize(
    "name",
    ["MEMBEROF", "isMemberOf", "nsRole", "directReports", "msDS-User-Account-Control-Computed"],
)
def test_a_computed_attribute_refuses_the_listings_that_depend_on_it(slapd, name):
    term = f"(&(objectClass=*)(!({name}=x)))"
    for resource_type, setting, value in [
        ("user", "userFilter", term),
        ("group", "userFilter", term),
        ("group", "groupFilter", term),
        ("user", "attributes", [name]),
        ("group", "attributes", [name]),
    ]:
        with pytest.raises(IncrementalRefused, match=f"`{setting}` uses {name}"):
            changes(slapd, resource_type, **{setting: value})
    assert changes(slapd, "user", groupFilter=term).records == []


def test_ordinary_filters_and_attributes_stay_incremental(slapd):
    slapd.add_user("ada", description="memberOf")
    settings = {
        "userFilter": r"(|(description=memberOf)(title=\28memberOf=x\29)(nsRoleDN=cn=x))",
        "groupFilter": "(member=*)",
        "attributes": ["roomNumber", "manager"],
    }
    assert len(changes(slapd, "user", **settings).records) == 1
    assert changes(slapd, "group", **settings).records == []


def test_an_entry_of_an_unusual_class_is_reported_when_it_leaves_the_filter(slapd):
    left = slapd.add(f"uid=robot,{PEOPLE}", objectClass="account", description="retired")
    page = changes(slapd, "user", userFilter="(&(objectClass=account)(description=in use))")
    assert page.removed_ids == [slapd.id_of(left)]
