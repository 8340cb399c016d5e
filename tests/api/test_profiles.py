"""Profiles, `profileMapping` and `attributeRules` as a client of the API meets them."""

import json

import pytest

from app.ops.heartbeat import beat
from tests.support.api_client import api_client
from tests.support.guarded import Guarded
from tests.support.scripted_upstream import user
from tests.support.sources import Source, run_sql

STAFF = """Employee ID,Name,Email,Stand,Cost Center,Manager Email,Salary
007,Ada Example,Ada@Example.com,Da,4711,bob@example.com,1
008,Bob Example,bob@example.com,Weg,4712,,2
009,Cy Example,cy@example.com,Elternzeit,4712,ada@example.com,3
"""
STAND = {"from": "Stand", "true": ["da"], "false": ["weg"]}


@pytest.fixture
def hr(app, workspace_id):
    source = Source(api_client(app, workspace_id), "hr", "csv")
    assert source.finish(source.upload(STAFF))["status"] == "success"
    return source


def field(hr, name):
    return [resource["profile"][name] for resource in hr.resources().values()]


def pulled(hr, cursor=None):
    query = {"aggregate": "hr.user"} | ({"cursor": cursor} if cursor else {})
    page = hr.admin.get("/sync/v1/pull", query_string=query).json["data"]
    return [change["entity"] for change in page["changes"]], page["nextCursor"]


def warnings(hr):
    return {warning["code"]: warning["message"] for warning in hr.status("user")["warnings"]}


def test_every_exit_shows_the_same_profile(hr):
    ada = hr.resources()["007"]
    lookups = [hr.admin.get(f"{hr.path}/resources/user/007") for _ in range(2)]
    exported = hr.admin.get(f"{hr.path}/export?format=jsonl").text.splitlines()[0]

    assert ada["profile"] == {
        **dict.fromkeys(["active", "userName", "givenName", "familyName", "title", "department"]),
        "emails": ["ada@example.com"],
        "employeeNumber": "007",
        "managerId": "008",
    }
    assert [answer.headers["X-Cache"] for answer in lookups] == ["miss", "hit"]
    others = [*(answer.json for answer in lookups), json.loads(exported)]
    others += [entity for entity in pulled(hr)[0] if entity["externalId"] == "007"]
    assert [other["profile"] for other in others] == [ada["profile"]] * 4


def test_a_saved_mapping_reaches_stored_resources_and_the_feed_but_not_their_history(hr):
    before, (_, cursor) = hr.resources(), pulled(hr)
    hr.admin.get(f"{hr.path}/resources/user/007")

    hr.configure("user", profileMapping={"costCenter": '"Cost Center"', "active": STAND})
    assert hr.status("user")["reshaping"]
    hr.reshape()

    assert not hr.status("user")["reshaping"]
    assert field(hr, "costCenter") == ["4711", "4712", "4712"]
    assert (field(hr, "active"), field(hr, "managerId")) == (
        [True, False, None],
        ["008", None, "007"],
    )
    assert pulled(hr, cursor)[0][0]["profile"]["costCenter"] == "4711"
    assert hr.admin.get(f"{hr.path}/resources/user/007").json["profile"]["active"] is True
    for old, new in zip(before.values(), hr.resources().values(), strict=True):
        assert new | {"profile": None} == old | {"profile": None}
        assert hr.admin.get(f"/api/resources/{new['id']}/history").json["total"] == 1
    assert hr.finish(hr.upload(STAFF))["stats"]["unchanged"] == 3

    config = hr.admin.get(f"{hr.path}/sync-config/user").json
    hr.configure("user", **config)
    assert (config["profileMapping"]["active"], hr.status("user")["reshaping"]) == (STAND, False)
    hr.configure("user", profileMapping=None)
    hr.reshape()
    assert field(hr, "active") == [None] * 3


def test_a_mapping_that_is_saved_again_in_mid_work_reaches_everyone(hr):
    hr.configure("user", profileMapping={"title": "Stand"})
    hr.reshape(seconds=0)
    assert field(hr, "title") == ["Da", "Weg", "Elternzeit"]

    hr.configure("user", profileMapping={"title": "Salary"})
    hr.reshape()

    assert field(hr, "title") == ["1", "2", "3"]


def test_values_that_the_mapping_does_not_list_are_a_warning_while_anyone_has_them(hr):
    hr.configure("user", profileMapping={"active": STAND})
    hr.reshape()
    assert '1 value of Stand: "Elternzeit"' in warnings(hr)["unmapped_values"]

    without_cy = STAFF.rpartition("009")[0]
    assert (hr.finish(hr.upload(without_cy))["warnings"], warnings(hr)) == ([], {})

    gone, warning = hr.finish(hr.upload(without_cy.replace("Stand", "Zustand")))["warnings"]
    assert 'lacks "Stand"' in gone["message"]
    assert "which no record has" in warning["message"] == warnings(hr)["unmapped_values"]

    hr.configure("user", profileMapping={})
    hr.reshape()
    assert list(warnings(hr)) == ["missing_columns"]


def test_a_status_word_that_is_not_known_is_a_warning_without_a_mapping_too(hr):
    file = "Employee ID,Status,State\n007,Active,ID\n008,Terminated - Voluntary,OR\n009,{},IN\n"

    gone, warning = hr.finish(hr.upload(file.format("Gone")))["warnings"]

    assert gone["code"] == "missing_columns"
    assert '1 value of the status column: "Gone"' in warning["message"]
    assert field(hr, "active") == [True, False, None]
    [still_gone] = hr.finish(hr.upload(file.format("")))["warnings"]
    assert (still_gone["code"], list(warnings(hr))) == ("missing_columns", ["missing_columns"])


def test_rules_that_remove_a_leavers_status_apply_with_a_warning(hr):
    hr.finish(hr.upload(STAFF.replace("Stand", "Status").replace("Weg", "Left")))

    hr.configure("user", attributeRules={"only": ["Cost Center"]}, massChanges="hold")
    hr.reshape()

    assert field(hr, "active") == [None] * 3
    assert "status of 1 user who had been inactive" in warnings(hr)["mass_change"]


def test_erasing_says_whether_there_was_such_a_record(hr):
    bodies = [{"resourceType": "user", "externalId": id_} for id_ in ("ada@example.com", "007")]
    found = [hr.admin.post(f"{hr.path}/erase", json=body).json["found"] for body in bodies]
    assert found == [False, True]


def test_no_read_shows_an_excluded_attribute_and_the_next_file_changes_nothing(hr):
    hr.configure("user", profileMapping={"pay": "Salary"})
    hr.reshape()
    _, cursor = pulled(hr)

    hr.configure("user", attributeRules={"exclude": ["*SALARY*"]})
    at_once = hr.resources()
    hr.reshape()

    assert at_once == hr.resources()
    assert not any("Salary" in resource["attributes"] for resource in at_once.values())
    assert (field(hr, "pay"), field(hr, "managerId")) == ([None] * 3, ["008", None, "007"])
    assert len(pulled(hr, cursor)[0]) == 3
    assert hr.finish(hr.upload(STAFF))["stats"]["unchanged"] == 3


def test_another_id_header_changes_the_profiles_of_unchanged_rows(hr):
    assert hr.finish(hr.upload(STAFF.replace("Employee ID", "Username")))["stats"]["unchanged"] == 3
    hr.reshape()
    assert (field(hr, "userName"), field(hr, "employeeNumber")) == (
        ["007", "008", "009"],
        [None] * 3,
    )


def test_what_an_older_release_writes_gets_its_profile_and_loses_what_is_excluded(hr, app):
    hr.configure("user", profileMapping={"active": STAND}, attributeRules={"exclude": ["Salary"]})
    hr.reshape()
    beat(app)
    assert not hr.status("user")["reshaping"]
    written = json.dumps({"Stand": "Weg", "Salary": "1"})
    run_sql(
        app, "UPDATE connector_resource SET attributes = %(a)s WHERE external_id = '007'", a=written
    )
    run_sql(app, "DELETE FROM connector_resource WHERE external_id = '009'")
    run_sql(app, "UPDATE collection SET feed_position = feed_position + 2, live_count = 2")
    run_sql(app, "UPDATE resource_search SET facts = NULL")
    active = f"{hr.path}/resources?active=true"

    assert hr.admin.get(active).json["error"]["code"] == "reshaping"
    beat(app)
    assert hr.admin.get(active).json["error"]["code"] == "reshaping"
    hr.reshape()

    assert "007" in hr.resources(active="false")
    assert hr.resources(active="true").keys().isdisjoint({"007", "009"})

    ada = hr.resources()["007"]
    assert (ada["attributes"], ada["profile"]["active"], warnings(hr)) == (
        {"Stand": "Weg"},
        False,
        {},
    )


def test_a_bad_mapping_or_rule_is_refused_and_changes_nothing(hr):
    before = hr.admin.get(f"{hr.path}/sync-config/user").json
    for body, where in [
        ({"profileMapping": {"a": "b["}}, "profileMapping.a"),
        ({"profileMapping": {"managerID": "b"}}, "profileMapping.managerID"),
        ({"attributeRules": {"exclude": [""]}}, "attributeRules.exclude.0"),
        ({"massChanges": "ignore"}, "massChanges"),
    ]:
        answer = hr.admin.put(f"{hr.path}/sync-config/user", json=body)
        assert (answer.status_code, answer.json["error"]["details"][0]["field"]) == (422, where)
    assert hr.admin.get(f"{hr.path}/sync-config/user").json == before


def test_a_scim_manager_who_is_named_by_address_is_found_among_those_stored_before(
    app, workspace_id, upstream
):
    source = Source(api_client(app, workspace_id), "dir", "scim", upstream.scim_settings())
    users = Guarded(source)
    upstream.add_users(2)
    users.sync()

    upstream.put("user", user(3, manager="User1@example.com"), user(4, manager="user5@example.com"))
    users.sync()
    upstream.put("user", user(5, manager="u-2"))
    users.sync()

    assert field(source, "managerId") == [None, None, "u-1", "u-5", "u-2"]
