"""What the server does for "Try a device": its subjects, tokens and examples."""

import json
import re
from datetime import datetime, timedelta
from html import unescape

import pytest

from app.core.database import action, sql, workspace_scope
from tests.support.api_client import api_client, client_with
from tests.support.clinic import add_clinic
from tests.support.dashboard import PASSWORD, Visit, add_user, logged_in
from tests.support.feed import Reader, Source

PAGE = "/followers/device"


@pytest.fixture
def clinic(app, workspace_id):
    add_clinic(app)


def begin(visit, search):
    answer = visit.open_form(f"{PAGE}?search={search}", "Try")()
    assert answer.status_code == 200, answer.text
    return answer


def secret_in(answer):
    return re.search(r'data-token="([^"]+)"', answer.text)[1]


def feed_tokens(api):
    return [one for one in api.get("/api/tokens").json["data"] if one["scopes"] == ["feed"]]


def examples_in(answer):
    pattern = r"""data-resource="(.*?)" data-action="(.*?)" data-attributes='(.*?)'"""
    return [
        (unescape(action), unescape(resource), json.loads(attributes))
        for resource, action, attributes in re.findall(pattern, answer.text)
    ]


def test_without_memberships_it_says_how_to_get_some(app, workspace_id, admin):
    Source(app, workspace_id, "hr").put("user", "u-1")

    assert "No connector has memberships yet" in admin.read(PAGE)


def test_it_lists_the_live_memberships_of_the_chosen_connector(app, workspace_id, admin, clinic):
    school = Source(app, workspace_id, "school")
    school.put_each("membership", {"m-1": {"userId": 7}, "m-2": {}, "m-3": {"userId": "gone"}})
    school.mark_stale("membership", "m-3")

    assert "Ada Example Subject ada active nurse" in admin.read(PAGE)
    page = admin.read(f"{PAGE}?connector=school")
    assert "7 Subject 7" in page
    assert "m-2 It has no userId" in page
    assert "m-3" not in page
    assert "No membership matches" in admin.read(f"{PAGE}?search=%00nobody")


def test_the_token_is_narrow_short_lived_and_only_in_the_body(app, admin, api, clinic):
    answer = begin(admin, "ada")

    [token] = feed_tokens(api)
    lifetime = datetime.fromisoformat(token["expiresAt"]) - datetime.fromisoformat(
        token["createdAt"]
    )
    assert (token["name"], token["subject"]) == ("Try a device: admin@default.example", "ada")
    assert round(lifetime / timedelta(minutes=1)) == 60
    assert secret_in(answer) not in str(answer.headers)
    assert "Set-Cookie" not in answer.headers
    own = Reader(client_with(app, secret_in(answer)), "clinic.membership")
    assert own.catch_up() == [("upsert", "m-ada")]
    invited = Reader(client_with(app, secret_in(begin(admin, "eve"))), "clinic.membership")
    assert invited.catch_up() == []


def test_a_form_that_is_sent_twice_gives_one_token(admin, api, clinic):
    send = admin.open_form(PAGE, "Try")

    assert secret_in(send()) == secret_in(send())
    assert len(feed_tokens(api)) == 1


def test_tokens_do_not_pile_up(app, workspace_id, admin, api, clinic):
    colleague = Visit(app)
    colleague.post("/login", {"email": add_user(app, email="b@example.test"), "password": PASSWORD})
    namesake = {"name": "Try a device: admin@default.example", "subject": "lasting"}
    api_client(app, workspace_id, "feed", aggregates=[{"name": "clinic.role"}], **namesake)

    for visit, subject in ((colleague, "cleo"), (admin, "ada"), (admin, "ben")):
        begin(visit, subject)
    assert {token["subject"] for token in feed_tokens(api)} == {"lasting", "cleo", "ben"}

    with app.app_context(), workspace_scope(workspace_id), action():
        sql("UPDATE api_token SET expires_at = created_at WHERE subject = 'cleo'")
    begin(admin, "dev")
    assert {token["subject"] for token in feed_tokens(api)} == {"lasting", "dev"}

    for token_id in [*(token["id"] for token in feed_tokens(api))] * 2 + ["nonsense"]:
        assert admin.post(f"{PAGE}/end", {"token_id": token_id}).status_code == 204
    assert [token["subject"] for token in feed_tokens(api)] == ["lasting"]


def test_only_a_membership_of_the_workspaces_own_can_be_tried(app, admin, api, clinic):
    ids = {
        kind: api.get(f"/api/connectors/clinic/resources?type={kind}").json["data"][0]["id"]
        for kind in ("membership", "role")
    }
    other = logged_in(app, workspace="other")
    share = {"workspace": "other", "resourceTypes": ["membership"]}
    assert api.post("/api/connectors/clinic/shares", json=share).status_code == 201

    assert "No connector has memberships yet" in other.read(PAGE)
    for visit, reference in ((other, ids["membership"]), (admin, ids["role"]), (admin, "\0")):
        assert visit.post(PAGE, {"membership": reference}).status_code == 404
    assert feed_tokens(api) == []


def test_examples_try_both_sides_of_a_condition_and_other_roles(admin, clinic):
    assert examples_in(begin(admin, "ben")) == [
        ("read", "chart", {}),
        ("edit", "chart", {"ward": "clinic.south"}),
        ("edit", "chart", {"ward": "clinic.reception"}),
        ("sign", "prescription", {"doctor": "ben"}),
        ("sign", "prescription", {"doctor": "someone-else"}),
        ("read", "rota", {}),
        ("edit", "rota", {}),
        ("book", "appointment", {}),
    ]


def test_odd_records_cost_only_their_examples(app, workspace_id, admin):
    source = Source(app, workspace_id, "odd")
    source.put("membership", "m", userId="u", roleIds=["a", "b", None, {}], orgUnitIds=["x"])
    source.put("org_unit_tree", "x", ltreePath=4)
    in_unit = {"in": [{"var": "resource.unit"}, {"var": "ctx.user.org_unit_ids"}]}
    conditions = [[], {"and": 1}, {"==": [{"var": 1}, 2]}, {"and": [True, in_unit]}]
    permissions = [{"resource": "r", "action": "a", "condition": one} for one in conditions]
    source.put_each("role", {"a": {"permissions": [1, {}, *permissions]}, "b": {"permissions": 1}})

    assert examples_in(begin(admin, "m")) == [
        ("a", "r", {}),
        ("a", "r", {"unit": "x"}),
        ("a", "r", {"unit": "elsewhere"}),
    ]
