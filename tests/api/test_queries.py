import csv
import io
import json
from datetime import timedelta

import pytest
from openpyxl import load_workbook

from tests.support.api_client import (
    add_connector,
    api_client,
    create_workspace,
    created,
    listed,
    refused_fields,
    sync,
)
from tests.support.company import Company, person, team
from tests.support.faulty_upstream import user
from tests.support.sources import run_sql
from tests.support.writing import write_to


@pytest.fixture
def hr(admin):
    return Company(admin).fill()


def error(answer):
    return answer.status_code, answer.json["error"]["code"]


def walk(ask, between=lambda: None, **query):
    found, cursor = [], ""
    while cursor is not None:
        answer = ask(**query, cursor=cursor)
        found += listed(answer)
        cursor = answer.json["nextCursor"]
        between()
    return found


def test_a_picker_forgives_accents_order_and_punctuation_and_puts_exact_matches_first(hr):
    hr.store("user", person("bjorn", "Bjørn Straße"), person("li", "李小龙"))
    for typed, expected in {
        "jose garcia": ["jose"],
        "GARCÍA, José": ["jose"],
        "jose\u0301": ["jose"],
        "o'brien": ["sean"],
        "obrien sean": ["sean"],
        "bjorn strasse": ["bjorn"],
        "小龙": ["li"],
        "ann.lee@": ["ann", "joann"],
        "lee ann": ["ann", "joann"],
        "annl": ["ann", "left"],
        "ann": ["left", "ann", "joann"],
        "e-0042": ["ann"],
        "jo l": ["joann"],
        "%": [],
        "a_n": [],
        ",": [],
    }.items():
        assert hr.ids(q=typed, type="user") == expected, typed
    assert hr.ids(q="annl", sort="displayName") == ["left", "ann"]
    assert hr.ids(q="ann", active="true") == ["ann", "joann"]
    assert walk(hr.ask, q="annl", pageSize=1) == ["ann", "left"]
    assert hr.ids(search="ann.lee@") == ["joann"]
    assert hr.ids(search="jose garcia") == hr.ids(search="annl@") == []


def test_an_address_matches_exactly_and_follows_changes(hr):
    hr.store("group", team("g-list", "List") | {"email": "All@example.com"})
    hr.store("user", person("ss", "S", "strasse@example.com"))

    assert hr.ids(email=" ANN.LEE@example.org") == hr.ids(email="alee@example.com") == ["ann"]
    assert hr.ids(email="desk@example.com") == ["left", "sean"]
    assert hr.ids(email="all@example.com") == ["g-list"]
    assert hr.ids(email="lee@example.com") == hr.ids(email="straße@example.com") == []
    assert hr.ids(email="gone@example.com") == []
    assert hr.ids(email="gone@example.com", stale="any") == ["gone"]

    hr.store("user", person("ann", "Ann Lee", "new@example.com"))
    assert (hr.ids(email="alee@example.com"), hr.ids(email="new@example.com")) == ([], ["ann"])


def test_conditions_combine_and_leave_out_the_stale(hr):
    sales = 'profile.department eq "sales"'

    assert hr.ids(filter=sales) == ["left", "ann", "joann"]
    assert hr.ids(filter=sales, stale="true") == ["gone"]
    assert hr.ids(filter=f'{sales} and attributes."cost center" sw "4"') == ["ann"]
    assert hr.ids(type="user", active="true") == ["ann", "joann", "jose", "sean"]
    assert hr.ids(active="false") == ["left"]
    assert hr.ids(memberOf="g-admins") == ["left", "ann", "g-desk", "g-it", "jose"]
    assert hr.ids(memberOf="g-it", type="user", active="true", filter=sales) == ["ann"]
    assert hr.ids(memberOf="g-it", email="desk@example.com") == ["left"]
    assert hr.ids(memberOf="g-desk-2") == []
    assert hr.ask(memberOf="admins").status_code == hr.ask(memberOf="ann").status_code == 404
    assert "gone" in hr.ids()
    assert "gone" not in hr.ids(q="")


def test_a_manager_who_is_found_later_can_be_filtered_by(hr):
    hr.store("user", person("new", "New", managerId="boss@example.com"))
    assert hr.ids(filter='profile.managerId eq "Boss"') == []

    hr.store("user", person("Boss", "Boss", "boss@example.com"))

    assert hr.ids(filter='profile.managerId eq "Boss"') == ["new"]
    assert hr.ids(filter='profile.managerId eq "boss"') == []


def test_fields_and_managers(hr):
    chosen = 'displayName,profile.department,attributes."COST CENTER"'
    answer = hr.ask(filter='profile.department eq "Sales"', fields=chosen, expand="manager")
    ids = {name: resource["id"] for name, resource in hr.resources().items()}

    _, ann, joann = answer.json["data"]
    jose = {"displayName": "José García", "profile": {"department": "Board"}, "attributes": {}}
    assert ann == {
        "id": ids["ann"],
        "displayName": "Ann Lee",
        "profile": {"department": "Sales"},
        "attributes": {"Cost Center": "4100"},
        "manager": {"id": ids["jose"], **jose},
    }
    assert joann["manager"] is None
    one = hr.ask("resources/user/ann", fields="email", expand="manager").json
    assert one["manager"] == {"id": ids["jose"], "email": "jg@example.com"}


def test_mistakes_are_refused_and_never_answer_everyone(hr, admin):
    for name, value in [
        *((name, "") for name in ("filter", "email", "memberOf", "maxAge")),
        *(("filter", " "), ("filter", "profile.departmnet ne null"), ("email", "a\0")),
        *(("fields", "department"), ("fields", ","), ("sort", "email"), ("expand", "groups")),
        *(("maxAge", "soon"), ("active", "maybe"), ("cursor", "abc"), ("email", ["a", "b"])),
    ]:
        assert refused_fields(hr.ask(**{name: value})) == [name], value
    assert refused_fields(admin.get("/api/resources?Department=Sales")) == ["Department"]
    assert refused_fields(admin.get("/api/resources?connector=")) == ["connector"]
    assert refused_fields(hr.ask("membership", member="a", group="b", deep="1")) == ["deep"]

    ignoring = hr.ask(**{"Department": "Sales", "é\r\n": "1", "page_size": "2"})
    assert ignoring.headers["Syncstead-Ignored-Parameters"] == "Department, %C3%A9%0D%0A"
    assert "Syncstead-Ignored-Parameters" not in hr.ask(q="a").headers
    assert admin.get("/api/me?x=1").headers["Syncstead-Ignored-Parameters"] == "x"


def test_every_order_is_walked_by_cursor_and_by_page_across_connectors(hr, admin):
    Company(admin, "crm").fill()

    def ask(**query):
        return admin.get("/api/resources", query_string=query)

    for name in ("displayName", "externalId", "updatedAt"):
        for query in ({}, {"filter": "attributes.active pr"}, {"q": "a"}):
            whole = ask(**query, sort=name, pageSize=100).json["data"]
            keys = [
                (resource[name].lower().replace("é", "e"), resource["id"]) for resource in whole
            ]
            ids = [resource["externalId"] for resource in whole]
            assert len(ids) > 5
            assert keys == sorted(keys)
            assert walk(ask, **query, sort=name, pageSize=4) == ids
            assert walk(ask, **query, sort=f"-{name}", pageSize=4) == ids[::-1]
    pages = [ask(pageSize=4, page=number) for number in range(1, 7)]
    assert [id_ for page in pages for id_ in listed(page)] == walk(ask, pageSize=100)
    assert [bool(page.json["nextCursor"]) for page in pages] == [True] * 4 + [False] * 2
    assert listed(ask(pageSize=4, cursor=pages[3].json["nextCursor"])) == listed(pages[4])
    for other in ({"q": "a"}, {"type": "user"}, {"connector": "crm"}):
        assert refused_fields(ask(**other, cursor=pages[0].json["nextCursor"])) == ["cursor"]


def test_whoever_exists_throughout_a_walk_by_external_id_arrives_once(hr):
    staying = [person(f"m{number:02}", f"M {number}", desk=1) for number in range(40)]
    hr.store("user", *staying)
    rounds = iter(range(100))

    def churn():
        number = next(rounds)
        renamed = staying[-number] | {"displayName": f"A {number}"}
        hr.store("user", person(f"a{number}", "Early", desk=1), renamed)

    found = walk(hr.ask, churn, sort="externalId", filter="attributes.desk eq 1", pageSize=3)

    assert found == [record["externalId"] for record in staying]


def test_every_plan_gives_the_same_pages_of_a_large_collection(hr):
    crowd = {
        f"c{n:04}": {"department": f"D{n % 2}", "title": f"T{n % 700}", "active": n % 5 > 0, "n": n}
        for n in range(2100)
    }
    records = [person(id_, f"Crowd {id_[::-1]}", **fields) for id_, fields in crowd.items()]
    write_to(hr, "user", *records)

    for query, holds in [
        ({"filter": 'profile.department eq "d1"'}, lambda f: f["department"] == "D1"),
        ({"filter": 'profile.title eq "t7"'}, lambda f: f["title"] == "T7"),
        ({"filter": 'profile.title sw "t7"'}, lambda f: f["title"].startswith("T7")),
        (
            {"filter": "attributes.n ge 100", "active": "true"},
            lambda f: f["n"] >= 100 and f["active"],
        ),
        ({"filter": "attributes.n lt 300"}, lambda f: f["n"] < 300),
        ({"q": "crowd", "active": "false"}, lambda f: not f["active"]),
    ]:
        ids = [id_ for id_, fields in crowd.items() if holds(fields)]
        for sort, expected in (
            ("", sorted(ids, key=lambda i: i[::-1])),
            ("-externalId", ids[::-1]),
        ):
            first = hr.ask(**query, sort=sort, pageSize=2)
            second = hr.ask(**query, sort=sort, pageSize=2, cursor=first.json["nextCursor"])
            last = hr.ask(**query, sort=sort, pageSize=1, page=len(ids))
            assert listed(first) + listed(second) == expected[:4], (query, sort)
            assert (listed(last), last.json["nextCursor"]) == (expected[-1:], None)
            assert {answer.json["total"] for answer in (first, second, last)} == {len(ids)}
        exported = hr.ask("export", **query, fields="externalId").text.split()[1:]
        assert sorted(line.partition(",")[0] for line in exported) == ids
    assert hr.ask(type="user", active="true").json["total"] == 1680 + 4


def test_the_workspace_list_covers_shares_and_no_strangers(app, hr, admin):
    other = api_client(app, create_workspace(app, "other"))
    theirs = Company(other).fill()
    assert admin.get("/api/resources?q=jose").json["total"] == 1

    share = {"workspace": "default", "resourceTypes": ["user"]}
    created(other.post(f"{theirs.path}/shares", json=share))

    assert listed(admin.get("/api/resources?email=jg@example.com")) == ["jose", "jose"]
    assert listed(admin.get("/api/resources?q=jose&connector=hr"), "connectorId") == [hr.id]
    assert listed(admin.get("/api/resources?memberOf=g-it&q=jose"), "connectorId") == [hr.id]
    assert theirs.ask(client=admin, memberOf="g-it").status_code == 404
    assert theirs.ask("membership", admin, member="ann", group="g-it").status_code == 404
    assert admin.get("/api/resources?connector=nothing").status_code == 404


def test_freshness_is_the_worst_of_what_an_answer_rests_on(app, hr, admin):
    group_id = hr.resources()["g-it"]["id"]
    ageing = "UPDATE collection SET last_success_at = now() - %(age)s WHERE resource_type = 'group'"
    hr.configure("group", stalenessThresholds=["1h", "2h", "9h"])
    run_sql(app, ageing, age=timedelta(hours=3))

    assert hr.ask(type="user", maxAge="1h").json["freshness"]["level"] == "fresh"
    assert hr.ask(maxAge="4h").json["freshness"]["level"] == "outdated"
    assert hr.ask(type="user", memberOf="g-it").json["freshness"]["level"] == "outdated"
    for too_old in (
        hr.ask(maxAge="1h"),
        hr.ask(type="device", maxAge="1h"),
        hr.ask("export", maxAge="1h"),
        hr.ask("resources/group/g-it", maxAge="1h", source="mirror"),
        hr.ask("membership", member="ann", group="g-it", maxAge="1h"),
        admin.get(f"/api/resources/{group_id}/members?maxAge=1h"),
    ):
        assert error(too_old) == (503, "too_old")

    hr.configure("device")
    assert admin.get("/api/resources").json["freshness"]["level"] == "never"
    assert error(admin.get("/api/resources?maxAge=9d")) == (503, "too_old")


def test_membership_says_how_and_denies_the_unknown_stale_and_inactive(hr, admin):
    def check(member, group="admins", **more):
        answer = hr.ask("membership", member=member, group=group, **more).json
        assert answer["isMember"] == bool(answer["path"])
        return answer["path"], answer["active"]

    assert check("ann") == check("ANN.lee@example.org") == (["g-desk", "g-it", "g-admins"], True)
    assert check("jose", "g-admins", transitive="false") == (["g-admins"], True)
    assert check("ann", transitive="false") == check("joann") == ([], True)
    assert check("left") == ([], False)
    assert check("left", includeInactive="true") == (["g-it", "g-admins"], False)
    assert check("gone") == check("gone@example.com") == check("nobody") == ([], None)
    assert check("g-desk") == (["g-it", "g-admins"], None)
    assert check("g-admins") == ([], None)
    for member, group, status in [
        ("ann", "Admins", 404),
        ("nobody", "nothing", 404),
        ("ann", "Desk", 409),
        ("desk@example.com", "admins", 409),
    ]:
        assert hr.ask("membership", member=member, group=group).status_code == status

    members = f"/api/resources/{hr.resources()['g-admins']['id']}/members?transitive=true"
    assert listed(admin.get(f"{members}&active=false")) == ["left"]
    assert listed(admin.get(f"{members}&active=true")) == ["ann", "g-desk", "g-it", "jose"]

    hr.store("group", team("g-it", "IT"))
    assert check("ann") == ([], True)


def test_source_mirror_asks_neither_the_upstream_nor_the_cache(admin, upstream):
    add_connector(admin, "idp", "command", upstream.command_settings())
    upstream.add_users(1)
    sync(admin, "idp")
    upstream.put("user", user(1, desk=7), user(2))
    users = "/api/connectors/idp/resources/user"
    assert admin.get(f"{users}/u-1?refresh=true").json["attributes"] == {"desk": 7}
    asked = len(upstream.requests_of("get"))

    assert admin.get(f"{users}/u-1?source=mirror").json["attributes"] == {}
    assert admin.get(f"{users}/u-2?source=mirror").status_code == 404
    assert refused_fields(admin.get(f"{users}/u-1?source=mirror&refresh=true")) == ["refresh"]
    assert len(upstream.requests_of("get")) == asked == 1


def test_many_are_looked_up_at_once(hr, admin):
    def look_up(**body):
        return admin.post(f"{hr.path}/lookup", json={"resourceType": "user", **body})

    by_id = look_up(externalIds=["jose", "ANN", "gone", "ann", "jose", "g-it"])
    by_address = look_up(emails=["Ann.Lee@example.org", "alee@example.com", "X@example.com"])

    assert (listed(by_id), by_id.json["missing"]) == (["jose", "ann"], ["ANN", "gone", "g-it"])
    assert (listed(by_address), by_address.json["missing"]) == (["ann"], ["X@example.com"])
    assert sorted(listed(look_up(emails=["desk@example.com"]))) == ["left", "sean"]
    assert len(look_up(externalIds=[str(n) for n in range(1000)]).json["missing"]) == 1000
    assert listed(look_up(emails=[])) == []
    assert refused_fields(look_up(externalIds=["a"] * 1001)) == ["externalIds"]
    assert refused_fields(look_up()) == refused_fields(look_up(emails=[], externalIds=[]))
    assert look_up(resourceType="users", emails=[]).status_code == 404


def test_an_export_follows_the_query_and_the_fields_and_is_audited(hr, admin):
    query = {
        "filter": 'profile.department eq "Sales"',
        "active": "true",
        "fields": "profile.department,externalId,profile.emails",
        "expand": "manager",
        "sort": "-externalId",
    }

    lines = list(map(json.loads, hr.ask("export", format="jsonl", **query).text.splitlines()))
    header, joann, ann = csv.reader(io.StringIO(hr.ask("export", **query).text))
    sheet = load_workbook(io.BytesIO(hr.ask("export", format="xlsx", **query).data)).active

    assert lines == hr.ask(**query).json["data"]
    chosen = ["profile.department", "externalId", "profile.emails", "id"]
    assert header == [*chosen, "manager.displayName", "manager.email", "manager.externalId"]
    assert joann[:3] + joann[4:] == ["SALES", "joann", '["joann.lee@example.com"]', "", "", ""]
    assert ann[4:] == ["José García", "jg@example.com", "jose"]
    assert [cell.value for cell in sheet[1]] == header
    assert sheet["C3"].value == "alee@example.com; ann.lee@example.org"
    entry, *others = admin.get("/api/audit-log?event=resources_exported").json["data"]
    assert (len(others), entry["initiator"], entry["connectorId"]) == (2, "token:tests", hr.id)
    assert entry["meta"] == {
        "format": "xlsx",
        "count": 2,
        "collections": ["hr.group", "hr.user"],
        "parameters": ["filter", "active"],
        "fields": chosen[:3],
    }


def test_a_filter_never_matches_what_new_rules_exclude(hr):
    assert hr.ids(filter="attributes.salary gt 1") == ["jose"]
    hr.configure("user", attributeRules={"exclude": ["salary", "department"]})

    waiting = hr.ask(filter="attributes.salary gt 1")
    assert (*error(waiting), waiting.headers["Retry-After"]) == (503, "reshaping", "5")

    hr.reshape()
    assert hr.ids(filter="attributes.salary gt 1 or profile.department pr") == []


def test_a_mapped_field_can_be_filtered_by(hr):
    hr.configure("user", profileMapping={"costCenter": '"Cost Center"', "title": "department"})
    hr.configure("group", profileMapping={"title": "length(members)"})
    hr.reshape()

    assert hr.ids(filter='profile.title eq "3"') == ["g-it"]
    assert hr.ids(filter='profile.costcenter eq "4100" and profile.title eq "sales"') == ["ann"]


@pytest.mark.environment(SYNCSTEAD_QUERY_TIMEOUT_SECONDS="0.001")
def test_a_slow_query_is_stopped_with_advice(hr):
    hr.store("user", person("big", "Big", notes=[{"n": n} for n in range(20_000)]))

    answer = hr.ask(filter=" or ".join(["attributes.notes.n lt 0"] * 20))

    assert error(answer) == (503, "query_timeout")
    assert "more than 0.001 seconds" in answer.json["error"]["message"]
    assert hr.ids(email="jg@example.com") == ["jose"]
