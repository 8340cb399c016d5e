"""One entry that cannot be read costs that entry."""

import pytest

from app.records.shaper import Shaper
from tests.support.ldap_listing import pages_of
from tests.support.slapd import PEOPLE, Slapd
from tests.support.tcp_relay import tcp_relay


def cleaned(settings, resource_type, **request):
    pages = pages_of(settings, resource_type, **request)
    return Shaper(resource_type).shape([record for page in pages for record in page.records])


@pytest.mark.parametrize("attribute", ["displayName", "mail", "sn"])
def test_text_that_is_not_utf_8_rejects_its_entry(slapd, attribute):
    bad, good = slapd.add_user("bad", **{attribute: "Rene-"}), slapd.add_user("good")

    # OpenLDAP itself refuses to store such a value, which laxer servers and proxies pass on.
    with tcp_relay(slapd.port, garbling=(b"Rene-", b"Ren\xe9-")) as relay:
        users = cleaned(slapd.settings(url=f"ldap://127.0.0.1:{relay.port}"), "user")

    assert [record.external_id for record in users.records] == [slapd.id_of(good)]
    [rejection] = users.rejections
    assert rejection.external_id == slapd.id_of(bad)
    assert rejection.message == f"{attribute} is not valid UTF-8"


def test_a_members_name_that_is_not_utf_8_rejects_its_group(slapd):
    group = slapd.add_group("staff", [slapd.add_user("rene-")])

    with tcp_relay(slapd.port, garbling=(b"rene-", b"ren\xe9-")) as relay:
        groups = cleaned(slapd.settings(url=f"ldap://127.0.0.1:{relay.port}"), "group")

    assert [rejection.external_id for rejection in groups.rejections] == [slapd.id_of(group)]


@pytest.mark.parametrize("page_size", [1, 10])
def test_an_entry_without_an_id_is_rejected_and_so_is_a_group_that_holds_it(tmp_path, page_size):
    hidden = f'access to dn.exact="uid=bad,{PEOPLE}" attrs=entryUUID by * none'
    with Slapd(tmp_path, more=hidden) as server:
        bad, good = server.add_user("bad"), server.add_user("good")
        server.add_group("both", [bad, good])
        server.add_group("one", [good])

        users = cleaned(server.settings(), "user", page_size=page_size)
        groups = cleaned(server.settings(), "group", page_size=page_size)

    assert [record.display_name for record in users.records + groups.records] == ["good", "one"]
    assert [rejection.likeness for rejection in users.rejections] == ["bad@example.test"]
    assert [rejection.message for rejection in groups.rejections] == ["a member shows no entryUUID"]
