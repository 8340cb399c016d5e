from datetime import timedelta

from app.core.clock import now
from tests.support.api_client import create_token
from tests.support.feed import Source

UNDER_OWN_UNIT = {"under": [{"var": "resource.path"}, {"var": "ctx.user.org_unit_paths"}]}


def grant(tenant, replica, *conditions, **membership):
    permissions = [{"resource": "chart", "action": "edit", "condition": c} for c in conditions]
    tenant.put("role", "editor", permissions=["junk", {"resource": 1}, *permissions])
    fields = {"userId": "ada", "roleIds": ["nurse", "editor"], "status": "active"}
    tenant.put("membership", "m-ada", **fields | membership)
    replica.pull()


def test_only_what_a_live_role_of_a_live_active_membership_lists_is_allowed(tenant, replica):
    assert not replica.check("chart", "read")
    tenant.put("role", "chief", permissions=[{"resource": "chart", "action": "burn"}])
    tenant.put("membership", "m-bob", userId="bob", roleIds=["chief"], status="active")
    grant(tenant, replica, None)
    asked = [("chart", "read"), ("chart", "edit"), ("chart", "burn"), ("Chart", "read"), ("*", "*")]
    assert [replica.check(*pair) for pair in asked] == [True, True, False, False, False]

    tenant.mark_stale("role", "editor")
    replica.pull()
    assert [replica.check(*pair) for pair in asked[:2]] == [True, False]
    for fault in ({"status": "invited"}, {"status": None}, {"roleIds": "nurse"}, {"userId": "bob"}):
        grant(tenant, replica, None, **fault)
        assert not replica.check("chart", "read"), fault
    grant(tenant, replica, None)
    tenant.mark_stale("membership", "m-ada")
    replica.pull()
    assert replica.explain("chart", "read").reason == "The subject has no live, active membership."


def test_a_condition_sees_the_documented_context(workspace_id, tenant, replica, clock):
    tenant.put("org_unit_tree", "7", ltreePath="clinic.north")
    tests = [
        {"==": [{"var": "ctx.tenant_id"}, str(workspace_id)]},
        {"==": [{"var": "ctx.user.id"}, {"var": "resource.author"}]},
        {"in": ["nurse", {"var": "ctx.user.role_ids"}]},
        {"in": ["7", {"var": "ctx.user.org_unit_ids"}]},
        {"in": ["clinic.north", {"var": "ctx.user.org_unit_paths"}]},
        {"<": [{"var": "ctx.time"}, (now() + timedelta(hours=1)).isoformat()]},
    ]
    grant(tenant, replica, {"nonsense": []}, {"and": tests}, orgUnitIds=[7])

    assert replica.check("chart", "edit", {"author": "ada"})
    assert not replica.check("chart", "edit", {"author": "bob"})
    assert "resource.author is missing" in replica.explain("chart", "edit").reason
    clock.ahead = 7200
    assert not replica.check("chart", "edit", {"author": "ada"})


def test_a_stale_org_unit_neither_grants_nor_lifts_an_exclusion(tenant, replica):
    tenant.put_each("org_unit_tree", {n: {"ltreePath": f"clinic.{n}"} for n in ("north", "south")})
    tenant.mark_stale("org_unit_tree", "south")
    grant(tenant, replica, UNDER_OWN_UNIT, orgUnitIds=["south", "north"])
    assert replica.check("chart", "edit", {"path": "clinic.north.ward"})
    assert not replica.check("chart", "edit", {"path": "clinic.south.ward"})

    grant(tenant, replica, {"!": UNDER_OWN_UNIT}, orgUnitIds=["south", "north"])
    assert not replica.check("chart", "edit", {"path": "clinic.south.ward"})


def test_the_profile_says_whether_an_old_copy_may_answer(tenant, replica, clock):
    def fresh_and_old_answers():
        clock.ahead = 0
        replica.pull()
        fresh = replica.check("chart", "read")
        clock.ahead = 16 * 60
        return fresh, replica.check("chart", "read")

    tenant.put("profile", "p-bob", userId="bob", settings={"offlineEnabled": False})
    assert fresh_and_old_answers() == (True, True)
    tenant.put("profile", "clinic", settings={"offlineEnabled": False})
    assert fresh_and_old_answers() == (True, False)
    tenant.succeeded_at(now() - timedelta(hours=1))
    assert fresh_and_old_answers() == (False, False)
    tenant.put("profile", "p-ada", userId="ada", settings={"offlineEnabled": True})
    assert fresh_and_old_answers() == (True, True)
    tenant.mark_stale("profile", "p-ada")
    assert fresh_and_old_answers() == (False, False)


def test_flags_come_from_live_records(tenant, replica):
    values = {"beta": True, "limits": {"beds": 4}, "old": True}
    tenant.put_each("feature_flag", {f"f-{k}": {"flag": k, "value": v} for k, v in values.items()})
    tenant.mark_stale("feature_flag", "f-old")
    replica.pull()
    replica.flag("limits").clear()

    assert [replica.flag(name) for name in (*values, "unknown")] == [
        True,
        {"beds": 4},
        False,
        False,
    ]
    assert replica.flag("unknown", 5) == 5


def test_any_slug_serves_and_only_the_subjects_membership_counts(app, workspace_id, open_replica):
    clinic = Source(app, workspace_id, "clinic")
    clinic.put("role", "nurse", permissions=[{"resource": "chart", "action": "read"}])
    clinic.put("membership", "m-ada", userId="ada", roleIds=["nurse"], status="active")
    clinic.put("membership", "m-bob", userId="bob", status="suspended")
    grants = [{"name": "clinic.role"}, {"name": "clinic.membership"}]

    for subject, allowed in (("ada", True), ("cy", False), (None, False)):
        token = create_token(app, workspace_id, "feed", subject=subject, aggregates=grants)
        replica = open_replica(token=token)
        replica.pull()
        assert replica.check("chart", "read") is allowed
