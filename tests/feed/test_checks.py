"""Who may ask /sync/v1/check, and about whom. Its answers are tested in tests/policy."""

import pytest

from app.accounts.workspaces import set_suspended
from tests.support.api_client import api_client, create_workspace, refused_fields
from tests.support.dashboard import logged_in
from tests.support.feed import Source, error_of
from tests.support.sources import run_sql

READ = {"resource": "chart", "action": "read"}
TYPES = ("membership", "role", "org_unit_tree", "profile")


@pytest.fixture(autouse=True)
def _nurse(hr):
    hr.put("role", "nurse", permissions=[READ])
    hr.put("membership", "m-ada", userId="ada", roleIds=["nurse"], status="active")


@pytest.fixture
def device(app, workspace_id):
    grants = [{"name": f"hr.{kind}"} for kind in TYPES]
    return api_client(app, workspace_id, "feed", subject="ada", aggregates=grants)


def ask(client, **more):
    return client.post("/sync/v1/check", json=READ | more)


def test_another_token_names_the_subject_and_the_connector(app, workspace_id, hr):
    reader = api_client(app, workspace_id, "connector:read")
    hr.put("profile", "clinic", settings={"offlineEnabled": False})
    payroll = Source(app, workspace_id, "payroll")
    payroll.put("user", "ada")
    payroll.succeeded_at("yesterday")

    for connector in ("hr", str(hr.id)):
        answer = ask(reader, subject="ada", connector=connector)
        assert answer.json == {"allowed": True, "reason": "The role nurse allows it."}
    assert ask(reader, subject="bo", connector="hr").json["allowed"] is False
    assert ask(reader, subject="ada", connector="payroll").json["allowed"] is False
    assert refused_fields(ask(reader)) == ["connector", "subject"]
    assert refused_fields(ask(reader, subject="ada", connector="hr", attribute={})) == ["attribute"]
    stranger = api_client(app, create_workspace(app, "other"))
    assert ask(stranger, subject="ada", connector=str(hr.id)).status_code == 404


def test_a_feed_token_asks_only_for_its_subject(app, workspace_id, device):
    assert ask(device, subject="ada", connector="hr").json["allowed"] is True
    assert error_of(ask(device, subject="bo")) == (403, "subject_forbidden")
    kiosk = api_client(app, workspace_id, "feed", aggregates=[{"name": "hr.membership"}])
    assert error_of(ask(kiosk, subject="ada")) == (403, "subject_forbidden")

    with app.app_context():
        set_suspended("default", True)
    assert error_of(ask(device)) == (403, "tenant_suspended")


def test_a_feed_token_cannot_tell_which_other_connectors_exist(app, workspace_id, device):
    Source(app, workspace_id, "payroll")

    answers = [ask(device, connector=slug) for slug in ("payroll", "absent")]

    assert [(one.status_code, one.json) for one in answers] == [(404, answers[1].json)] * 2


def test_a_narrow_token_is_refused_rather_than_spared_a_suspension(app, workspace_id, hr):
    def ask_with(*kinds):
        collections = [f"hr.{kind}" for kind in kinds]
        narrow = api_client(app, workspace_id, "connector:read", collections=collections)
        return ask(narrow, subject="ada", connector="hr")

    assert ask_with(*TYPES).json["allowed"] is True
    hr.put("profile", "clinic", status="suspended")
    assert ask_with(*TYPES).json["allowed"] is False
    refused = ask_with(*TYPES[:3])
    assert (refused.status_code, "hr.profile" in refused.text) == (404, True)


def test_a_membership_is_found_under_its_present_user_only(hr, admin):
    def allowed():
        answers = {who: ask(admin, subject=who, connector="hr").json for who in ("ada", "bo")}
        return [who for who, answer in answers.items() if answer["allowed"]]

    hr.put("membership", "m-ada", userId="bo", roleIds=["nurse"], status="active")
    assert allowed() == ["bo"]
    hr.delete("membership", "m-ada")
    assert allowed() == []


def test_it_does_not_answer_from_what_an_older_release_has_written(app, hr, device):
    run_sql(app, "UPDATE collection SET shaped_position = 0")

    assert error_of(ask(device)) == (503, "reshaping")


@pytest.mark.parametrize(
    ("kind", "rules", "lost"),
    [
        ("role", {"exclude": ["*condition*"]}, "permissions.condition"),
        ("role", {"only": ["permissions.resource", "permissions.action"]}, "permissions.condition"),
        ("profile", {"exclude": ["Status"]}, "status"),
        ("profile", {"only": ["status"]}, "settings.offlineEnabled, settings.mfaRequired"),
        ("role", {"exclude": ["permissions", "status"]}, None),
        ("profile", {"only": ["status", "settings"]}, None),
    ],
)
def test_attribute_rules_may_not_lift_a_denial(app, admin, hr, kind, rules, lost):
    hr.put(kind, "one")
    [(mode, entries)] = rules.items()
    editor = f"/connectors/{hr.id}/collections/{kind}/attributes"

    page = logged_in(app, "admin").post(editor, {"mode": mode, "entries": "\n".join(entries)})
    answer = admin.put(f"/api/connectors/hr/sync-config/{kind}", json={"attributeRules": rules})

    for one in (page, answer):
        assert (one.status_code, f"must keep {lost}," in one.text) == (
            422 if lost else 200,
            bool(lost),
        )
