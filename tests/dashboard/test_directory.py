"""The Directory, and the narrow tokens that its API requests are meant for."""

import csv
import io
import json
import re
import subprocess
from html import unescape
from urllib.parse import urlencode

import pytest
from openpyxl import load_workbook
from playwright.sync_api import expect

from tests.support.api_client import client_with, sync
from tests.support.dashboard import add_user, fields_on, form_on, logged_in, text_of, words_in
from tests.support.faulty_upstream import group, user
from tests.support.sources import Source, run_sql

MARKUP = "<i id=x>"
FOR_A_SHELL = 'it\'s $(echo run) `echo run` "x" @file'
COST_CENTER = 'attributes."Cost Center"'
JOSE, ANN, BOB, EVE = "José García", "Ann Lee", "Bob Left", f"Eve {MARKUP}"

PRESS_AT_ONCE = """keys => keys.forEach(
    key => document.body.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true})))"""
TYPE_AND_SEE_IF_EXPORTS_WAIT = """field => field.dispatchEvent(new Event("input", {bubbles: true}))
    && document.querySelector(".exports button").disabled"""


def person(number, name, **attributes):
    return user(number, **attributes) | {"displayName": name}


@pytest.fixture
def hr(api, upstream):
    """Four live users, a stale one and two groups; and a second connector with one user."""
    source = Source(api, "HR", "command", upstream.command_settings())
    upstream.put(
        "user",
        person(1, JOSE, department="Sales", level=9, tags=["a", "b"], **{"Cost Center": "4100"}),
        person(2, ANN, department="Sales", level=10, manager="u-1", tags=["b"], remote=True),
        person(3, BOB, department="Legal", active=False, **{"Cost Center": "007"}),
        person(4, EVE, department=FOR_A_SHELL, note="a\\b\x1b[201~", **{MARKUP: MARKUP}),
        person(5, "Gone Away", department="Sales"),
    )
    upstream.put("group", group(1, ["u-1", "g-2"]) | {"displayName": "Équipe"}, group(2, ["u-3"]))
    sync(api, source.id, "group")
    sync(api, source.id, profileMapping={"grade": "level"})
    upstream.remove("user", "u-5")
    sync(api, source.id)
    sheet = Source(api, "Sheet", "csv")
    sheet.finish(sheet.upload(b"id,name,Shoe size\n1,Josefa Garcia,38\n"))
    return source


def address(*conditions, columns=(), **parameters):
    rows = [pair for row in conditions for pair in zip(("field", "op", "value"), row, strict=True)]
    pairs = [*parameters.items(), *rows, *(("column", column) for column in columns)]
    return f"/directory?{urlencode(pairs)}"


def table_on(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page.text, re.S)
    cells = (re.findall(r"<t[hd]\b.*?</t[hd]>", row, re.S) for row in rows)
    return [[re.sub("^(user|group) ", "", words_in(cell)) for cell in row] for row in cells]


def names(visit, *conditions, **parameters):
    page = visit.get(address(*conditions, **parameters))
    assert page.status_code == 200, text_of(page)
    return [row[0] for row in table_on(page)[1:]]


def test_it_searches_filters_and_sorts_and_says_what_is_wrong(app, admin, hr):
    sales = ("profile.department", "eq", "sales")
    assert set(names(admin, q="garcia jose")) == {JOSE, "Josefa Garcia"}
    assert names(admin, q="garcia jose", connector=hr.id) == [JOSE]
    assert names(admin, type="group", sort="-displayName") == ["Group 2", "Équipe"]
    assert names(admin, sales) == [ANN, JOSE]
    assert names(admin, sales, stale="any") == [ANN, "Gone Away", JOSE]
    assert names(admin, sales, ("attributes.level", "gt", "9")) == [ANN]
    assert names(admin, sales, ("profile.grade", "eq", "9")) == [JOSE]
    assert names(admin, sales, ("attributes.tags", "ne", "a")) == [ANN]
    assert names(admin, sales, (COST_CENTER, "np", "")) == [ANN]
    assert names(admin, ("attributes.remote", "eq", "True")) == [ANN]
    assert names(admin, (COST_CENTER, "eq", "007")) == names(admin, active="false") == [BOB]
    either = (sales, ("profile.active", "eq", "false"))
    assert names(admin, *either, match="any") == [ANN, BOB, JOSE]
    written = 'email sw "user1" or email sw "user3" or email sw "user4"'
    assert names(admin, *either, match="any", filter=written) == [BOB, JOSE]
    assert names(admin, ("displayName", "eq", '" or email pr or email eq "')) == []
    assert names(admin, memberOf="g-1", type="user") == [BOB, JOSE]

    choice = admin.get(address(memberOf="equipe"))
    chosen = unescape(re.search(r'href="([^"]+)">Équipe<', choice.text)[1])
    assert "3 resources in Équipe , by any path Fresh The oldest" in admin.read(chosen)
    assert "There is no such group" in admin.read(address(memberOf="nobody"))
    assert "compares numbers" in admin.read(address(("attributes.level", "gt", "2020")))
    assert "letter by letter" in admin.read(address(("attributes.level", "gt", "50,000")))
    assert "Condition 1 has no value yet" in admin.read(address(("email", "co", "")))

    wrong = admin.get(address(sales, ("updatedAt", "gt", "soon"), filter="email eq ann", q=MARKUP))
    assert wrong.status_code == 422
    assert "Condition 2 : updatedAt is a time" in text_of(wrong)
    assert "Filter : at character 10" in text_of(wrong)
    kept = fields_on(wrong)
    assert (kept["value"][:2], kept["filter"]) == (["sales", "soon"], ["email eq ann"])
    assert MARKUP not in wrong.text
    without_groups = admin.get(address(connector="sheet", memberOf="g-1"))
    assert "There is no such group" in text_of(without_groups)
    assert fields_on(without_groups)["memberOf"] == ["g-1"]
    for name in ("q", "connector", "type", "active", "memberOf", "stale", "sort", "page", "column"):
        for value in ("\x00", '"\\', "9" * 600):
            odd = admin.get(f"/directory?{urlencode({name: value})}")
            assert 'id="question"' in odd.text, (name, value)

    run_sql(app, "UPDATE collection SET is_searchable = false")
    waiting = admin.get(address(q="ann"), headers={"HX-Request": "true"})
    assert waiting.status_code == 200
    assert "A worker is still indexing" in waiting.text


def test_columns_exports_and_the_api_request_agree(admin, api, hr):
    everyone = admin.get("/directory")
    offered = set(map(unescape, re.findall(r'<option value="([^"]+)"', everyone.text)))
    assert {"profile.title", "profile.grade", COST_CENTER, 'attributes."Shoe size"'} <= offered
    assert MARKUP not in everyone.text

    rows = [("profile.department", "eq", text) for text in ("Sales", FOR_A_SHELL)]
    columns = (COST_CENTER, "manager", "attributes.tags")
    page = admin.get(address(*rows, match="any", sort="-externalId", columns=columns))
    assert table_on(page) == [
        ["Name", "Cost Center", "Manager", "tags"],
        [EVE, "", "", ""],
        [ANN, "", JOSE, "b"],
        [JOSE, "4100", "", "a; b"],
    ]

    def exported(file_format):
        path, fields = form_on(page, "Export CSV")
        return admin.get(path, query_string=fields | {"format": file_format}).data

    table = list(csv.DictReader(io.StringIO(exported("csv").decode("utf-8-sig"))))
    assert [(r["displayName"], r["Cost Center"], r["manager.displayName"]) for r in table] == [
        (EVE, "", ""),
        (ANN, "", JOSE),
        (JOSE, "4100", ""),
    ]
    assert not {"email", "level", "profile.department"} & table[0].keys()
    assert next(load_workbook(io.BytesIO(exported("xlsx"))).active.values) == tuple(table[0])
    lines = [json.loads(line) for line in exported("jsonl").splitlines()]
    assert as_copied(api, page) == lines
    assert [line["displayName"] for line in lines] == [EVE, ANN, JOSE]
    with_controls = admin.get(address(filter='attributes.note eq "a\\\\b\x1b[201~"'))
    assert [one["displayName"] for one in as_copied(api, with_controls)] == [EVE]

    admin.get(f"/connectors/{hr.id}/export?type=group&format=xlsx")
    log = admin.read("/audit-log?event=resources_exported").replace(" ,", ",")
    assert "exported 2 resources of the collection hr.group as an Excel workbook" in log
    assert (
        "exported 3 resources of the collections hr.group, hr.user and sheet.user as CSV, with only"
        f" the fields displayName, {COST_CENTER}, profile.managerId and attributes.tags"
    ) in log
    assert "Its query used filter." in log
    assert "Sales" not in log

    many = Source(api, "Many", "csv")
    many.finish(many.upload("id,name\n" + "".join(f"{n},No {n:02}\n" for n in range(60))))
    rows = [("displayName", "sw", "no "), ("displayName", "lt", "no 52")]
    first = admin.get(address(*rows, columns=["externalId", "connector"]))
    second = admin.get(unescape(re.search(r'rel="next" href="([^"]+)"', first.text)[1]))
    assert table_on(second)[1:] == [["No 50", "50", "Many"], ["No 51", "51", "Many"]]
    assert [one["externalId"] for one in as_copied(api, second)] == ["50", "51"]


def as_copied(api, page):
    """Has a real shell read the page's command, and sends what curl would have been told to."""
    command = unescape(re.search(r"<pre>(curl .*?)</pre>", page.text, re.S)[1])
    assert command.replace("\n", "").isprintable()
    script = f"TOKEN=secret; curl() {{ printf '%s\\0' \"$@\"; }}; {command}"
    said = subprocess.run(["/bin/sh", "-c", script], capture_output=True, text=True, check=True)
    method, url, _, header, *options = said.stdout.split("\0")[:-1]
    assert (method, header) == ("-G", "Authorization: Bearer secret")
    parts = [
        text if option == "--data" else urlencode([text.partition("=")[::2]])
        for option, text in zip(options[::2], options[1::2], strict=True)
    ]
    answer = api.get(f"{url}?{'&'.join(parts)}")
    assert answer.status_code == 200, answer.text
    return answer.json["data"]


def test_a_share_is_searched_too_and_a_token_is_limited_to_part_of_it(app, admin, api, hr):
    add_user(app, workspace="sales")
    sales = logged_in(app, workspace="sales")
    assert "Nothing is mirrored yet" in sales.read("/directory")
    api.post(f"{hr.path}/shares", json={"workspace": "sales", "resourceTypes": ["user"]})
    assert names(sales) == [ANN, BOB, EVE, JOSE]
    assert "HR, shared by Default" in sales.read("/directory")
    assert "Shoe size" not in sales.get("/directory").text

    send = sales.open_form("/tokens/new", "Create token")
    limits = {"name": "Picker", "collections": f"{hr.id}.user"}
    refused = send(limits | {"fields": "email\ndepartment"})
    assert "Did you mean profile.department?" in text_of(refused)
    assert fields_on(refused)["collections"] == [f"{hr.id}.user"]
    assert "Goes only with the scope connector:read" in text_of(send(limits | {"scopes": "admin"}))
    made = send(limits | {"fields": 'displayName, attributes."a, b"\r\nprofile.department'})
    assert "Only the collection users of HR (shared) Only the fields displayName" in text_of(made)
    picker = client_with(app, re.search(r"ss_api_\w{48}", made.text)[0])
    [found] = picker.get("/api/resources?q=jose").json["data"]
    assert (found["profile"], "email" in found) == ({"department": "Sales"}, False)
    assert (
        f"for reading, limited to the collection {hr.id}.user and to the fields displayName ,"
        ' attributes."a, b" and profile.department'
    ) in sales.read("/audit-log")

    feed = {"name": "Kiosk", "aggregates": "hr.user", "fields": "email"}
    made = admin.open_form("/tokens/new?kind=feed", "Create token")(feed)
    assert "hr.user Only the field email" in text_of(made)


def test_a_question_is_built_by_keyboard_and_survives_back_and_reload(tab, hr):
    page = tab.page
    tab.log_in("viewer")
    # In one go, so that the letters come before the next page does.
    page.evaluate(PRESS_AT_ONCE, ["/", *"garx", "Backspace"])
    search = page.get_by_role("searchbox")
    expect(search).to_be_focused()
    page.wait_for_url("/directory?q=gar")
    page.keyboard.type("cia/jose")
    expect(search).to_have_value("garcia/jose")
    search.fill("garcia jose")
    page.wait_for_url("/directory?q=garcia+jose")
    tab.sees("2 resources")
    page.get_by_text("Columns", exact=True).click()
    page.keyboard.press("/")
    expect(search).to_be_focused()
    search.fill("")
    page.get_by_role("combobox", name="Connector").select_option("HR")
    expect(page.get_by_role("checkbox", name="Shoe size")).to_have_count(0)
    page.get_by_role("checkbox", name="Cost Center").check()
    tab.sees("4100")

    page.get_by_text("Filters", exact=True).click()
    fields, values = (page.get_by_label(name, exact=True) for name in ("Field", "Value"))
    fields.select_option("Department")
    values.fill("Sales")
    tab.sees("2 resources")
    tab.click("Add a condition")
    fields.last.select_option("Active")
    values.last.fill("perhaps")
    tab.sees("Condition 2: profile.active is true, false or null")
    expect(values.last).to_have_attribute("aria-invalid", "true")
    expect(values.last).to_be_focused()
    tab.check_accessibility()
    page.get_by_role("button", name="Remove this condition").last.click()
    tab.sees("2 resources")
    page.go_back()
    expect(values.last).to_have_value("perhaps")
    page.wait_for_load_state()
    page.go_forward()
    tab.sees("2 resources")
    page.reload()
    expect(values).to_have_value("Sales")
    assert values.evaluate(TYPE_AND_SEE_IF_EXPORTS_WAIT)
    with page.expect_download() as export:
        tab.click("Export CSV")
    assert len(export.value.path().read_text().splitlines()) == 3

    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 375, "height": 740})
    for panel in ("Columns", "Copy as API request"):
        page.get_by_text(panel, exact=True).click()
    tab.check_accessibility()
    page.goto(f"/resources/{hr.resources()['g-1']['id']}?nested=true")
    tab.sees("through Group 2")
    tab.check_accessibility()
    page.get_by_role("group", name="Drawing").get_by_role("link", name="Group 2").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("Group 2")
