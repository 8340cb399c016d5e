"""One record that cannot be read costs that record, in every HTTP upstream."""

import pytest

from app.records.shaper import Shaper
from app.runs.captures import captured_records, get_captured_page
from app.upstreams.errors import UpstreamError
from tests.support.damage import DAMAGE, NOT_UTF_8, SPOT, nested, spoil, spoilt
from tests.support.faulty_upstream import FaultyUpstream, group, user
from tests.support.http_server import Response
from tests.support.listing import Reader
from tests.support.mirrored import Mirrored
from tests.support.simulators.keycloak import KeycloakSimulator
from tests.support.simulators.rest import RestSimulator
from tests.support.subjects import OVER_HTTP

VENDORS = ["entra", "okta", "google", "keycloak", "authifi"]
# Python's parsers take these, and later steps may not.
BARELY_PARSED = [nested(levels) for levels in (300, 960, 1015)]
EVERY_DAMAGE = [*(value for value, _ in DAMAGE.values()), *BARELY_PARSED]


def on(names):
    return pytest.mark.parametrize("subject", names, indirect=True)


@pytest.fixture
def reader(subject):
    return Reader(subject.type_name, subject.settings)


def judged(records, resource_type="user"):
    """The ids of the accepted records, and those of the rejected."""
    cleaned = Shaper(resource_type).shape(records)
    accepted = [record.external_id for record in cleaned.records]
    return accepted, [rejection.external_id for rejection in cleaned.rejections]


@on(OVER_HTTP)
def test_a_damaged_record_is_rejected_under_its_id_in_a_list_and_singly(subject, reader):
    subject.server.put("user", user(1), user(2) | {"email": SPOT}, user(3))
    for damage in EVERY_DAMAGE:
        subject.server.heal()
        spoil(subject.server, damage)
        assert judged(reader.list().records) == (["u-1", "u-3"], ["u-2"]), damage[:20]
        assert judged([reader.fetch("user", "u-2")]) == ([], ["u-2"]), damage[:20]


@on(OVER_HTTP)
def test_a_damaged_id_becomes_no_other_and_is_not_taken_for_a_deletion(subject, reader):
    subject.server.add_users(3)
    for damage in EVERY_DAMAGE:
        subject.server.heal()
        spoil(subject.server, damage, "u-2")
        listed = reader.list(page_size=1).records
        assert judged(listed) == (["u-1", "u-3"], [None]), damage[:20]
        assert Shaper("user").shape(listed).rejections[0].likeness == "user2@example.com"
        assert judged([reader.fetch("user", "u-2")]) == ([], ["u-2"]), damage[:20]


@on(OVER_HTTP)
def test_a_damaged_member_id_rejects_its_group(subject, reader):
    subject.server.put("group", group(1, ["u-1", SPOT]), group(2, ["u-1"]))
    for damage in EVERY_DAMAGE:
        subject.server.heal()
        spoil(subject.server, damage)
        assert judged(reader.list("group").records, "group") == (["g-2"], ["g-1"]), damage[:20]


@on(VENDORS)
def test_damage_to_a_members_other_fields_costs_the_group_nothing(subject, reader):
    subject.server.put("group", group(1, ["u-1"]))

    def with_a_bad_name(request, response):
        content = response.content().replace(b'"id": "u-1"', b'"id": "u-1", "name": ' + NOT_UTF_8)
        return Response(content, headers=response.headers)

    subject.server.script(with_a_bad_name, kind="members")
    assert reader.list("group").records[0]["attributes"]["members"] == ["u-1"]


@pytest.mark.parametrize(
    ("subject", "name"),
    [
        ("scim-cursor", "nextCursor"),
        ("scim-index", "totalResults"),
        ("command", "nextCursor"),
        ("entra", "@odata.nextLink"),
        ("google", "nextPageToken"),
        ("rest-cursor", "after"),
        ("rest-next_url", "next"),
        ("rest-next_url", "meta"),
    ],
    indirect=["subject"],
)
def test_damaged_paging_is_an_error_and_never_the_end(subject, reader, name):
    subject.server.add_users(15)
    field = b'"%b":' % name.encode()
    damages = (NOT_UTF_8, b"9" * 5000)
    spoilers = [b'"\xff' + field[1:], *(b'%b %b, "was":' % (field, damage) for damage in damages)]
    for spoiler in spoilers:

        def rewrite(request, response, spoiler=spoiler):
            return Response(response.content().replace(field, spoiler))

        subject.server.heal()
        subject.server.script(rewrite, page=1)
        for accepts_texts in (False, True):
            with pytest.raises(UpstreamError, match=r"cannot be read|not (plain )?text"):
                reader.page(accepts_texts=accepts_texts)


@on(["rest-link", "okta"])
def test_a_link_header_that_is_not_utf_8_is_not_followed(subject, reader):
    subject.server.add_users(15)
    link = {"Link": '</users?after=caf\xe9>; rel="next"'}
    subject.server.script(lambda _, response: Response(response.body, headers=link))
    with pytest.raises(UpstreamError, match="Link header"):
        reader.page()


@on(OVER_HTTP)
def test_a_damaged_reply_that_is_also_cut_off_is_an_error(subject, reader):
    subject.server.put("user", user(1) | {"email": SPOT}, user(2))
    subject.server.script(lambda _, response: Response(spoilt(response.body, NOT_UTF_8)[:-1]))
    with pytest.raises(UpstreamError, match="not JSON, or was cut off"):
        reader.list()


def test_an_expression_cannot_hide_damage():
    with RestSimulator("cursor") as api:
        api.put("user", user(1, team=SPOT), user(2, team="a"))
        spoil(api, NOT_UTF_8)

        def listed(**settings):
            return judged(Reader("rest", api.settings(**settings)).list().records)

        assert listed(active="team != 'gone'", omit="team") == (["u-2"], ["u-1"])
        assert listed(items="results[?state == 'on'].{key: key, t: team}") == (["u-2"], ["u-1"])
        assert listed(externalId="to_string(team)") == (["a"], [None])
        with pytest.raises(UpstreamError, match="`items` expression needs a value"):
            listed(items="results[?team == 'a']")


@pytest.mark.parametrize("version", [22, 26])
def test_a_damaged_keycloak_group_costs_neither_its_parent_nor_its_subgroups(version):
    with KeycloakSimulator(version) as keycloak:
        damaged = group(2, parent="g-1") | {"displayName": SPOT}
        keycloak.put("group", group(1), damaged, group(3, parent="g-2"))
        spoil(keycloak, NOT_UTF_8)
        listed = Reader("keycloak", keycloak.settings()).list("group")
    assert judged(listed.records, "group") == (["g-1", "g-3"], ["g-2"])


def test_a_keycloak_parent_without_a_usable_id_fails_the_listing_of_its_subgroups():
    with KeycloakSimulator() as keycloak:
        keycloak.put("group", group(1), group(2, parent="g-1"))
        spoil(keycloak, NOT_UTF_8, "g-1")
        with pytest.raises(UpstreamError, match="subgroups cannot be listed"):
            Reader("keycloak", keycloak.settings()).list("group")


@on(["keycloak"])
def test_an_item_that_the_mapping_cannot_take_is_rejected_alone(subject, reader):
    subject.server.add_users(2)

    def with_a_deep_value(request, response):
        response.body[0]["requiredActions"] = [SPOT]
        return Response(spoilt(response.body, nested(1015)))

    subject.server.script(with_a_deep_value, page=1)
    assert judged(reader.list().records) == (["u-2"], ["u-1"])


def test_a_damaged_id_in_a_delta_asks_for_a_full_run(in_workspace, graph):
    mirror = Mirrored("entra", graph.settings())
    mirror.configure(strategy="incremental")
    mirror.sync()
    graph.remove("user", "u-2")
    spoil(graph, NOT_UTF_8, "u-2")
    run = mirror.sync()
    assert (run.strategy, mirror.stale_ids()) == ("full", {"u-2"})
    assert "without a usable id" in run.note


@pytest.mark.parametrize("type_name", ["scim", "command"])
def test_a_run_stores_the_others_keeps_the_stored_version_and_captures_the_page(
    in_workspace, type_name
):
    with FaultyUpstream() as upstream:
        settings = upstream.scim_settings() if type_name == "scim" else upstream.command_settings()
        mirror = Mirrored(type_name, settings)
        mirror.configure(pageSize=2)
        upstream.put("user", user(1), user(2), user(3, note=SPOT), user(4))
        mirror.sync()
        for number, damage in enumerate(EVERY_DAMAGE):
            upstream.heal()
            upstream.put("user", user(4, version=number))
            spoil(upstream, damage)

            run = mirror.sync()

            assert [rejection["externalId"] for rejection in run.rejections] == ["u-3"], run.error
            assert mirror.resource("user", "u-4").attributes["version"] == number
            assert mirror.resource("user", "u-3").attributes["note"] == SPOT
            assert mirror.stale_ids() == set()
            assert len(captured_records(get_captured_page(run.id, 2))) == 2


def test_no_password_of_a_damaged_page_is_captured(in_workspace):
    resources = [
        b'{"id": "u-1", "password": "hunter2", "title": "\xff"}',
        b'{"id": "u-2", "passw\xf6rd": "hunter2"}',
        b'{"id": "u-3", "password": "hunter2\xff"}',
        b'{"id": "u-4", "extension": {"Password": "hunter2"}}',
    ]
    with FaultyUpstream() as upstream:
        upstream.add_users(4)
        upstream.reply(b'{"totalResults": 4, "Resources": [%b]}' % b",".join(resources), page=1)
        mirror = Mirrored("scim", upstream.scim_settings())
        run = mirror.sync()
    captured = captured_records(get_captured_page(run.id, 1))
    assert mirror.live_ids() == {"u-3", "u-4"}
    assert captured[0]["attributes"] == "[a text is not valid UTF-8]"
    assert "hunter2" not in str(captured)
