"""Wherever a resource is meant it has a name and a link, also after it has gone."""

import json
import re
from html import unescape

import pytest
from sqlalchemy import event

from app.core.database import db
from tests.support.api_client import api_client, sync
from tests.support.dashboard import add_user, logged_in, text_of
from tests.support.faulty_upstream import group, user
from tests.support.sources import Shop, Source, products, run_sql

MARKUP = "<i id=x>"


@pytest.fixture
def hr(app, workspace_id, upstream):
    return Source(api_client(app, workspace_id), "hr", "command", upstream.command_settings())


@pytest.fixture
def shop(app, workspace_id):
    return Shop(api_client(app, workspace_id))


def page_of(source, external_id, resource_type=None):
    found = source.resources(**{"type": resource_type} if resource_type else {})
    return f"/resources/{found[external_id]['id']}"


def link(response, words):
    return unescape(re.search(rf'href="([^"#]+)[^>]*>{re.escape(words)}</a>', response.text)[1])


def job_page(source, accepted):
    return f"/connectors/{source.id}/jobs/{source.finish(accepted)['id']}"


def regroup(hr, upstream, *groups, **config):
    upstream.put("group", *groups)
    return f"/runs/{sync(hr.admin, hr.id, 'group', **config)['id']}"


def test_a_person_follows_a_groups_history_to_someone_who_was_purged(tab, hr, upstream):
    upstream.add_users(130)
    sync(hr.admin, hr.id, staleRetention="0s")
    regroup(hr, upstream, group(1, ["u-1"]))
    regroup(hr, upstream, group(1, [f"u-{n}" for n in range(2, 131)]))
    upstream.remove("user", "u-1")
    sync(hr.admin, hr.id)
    tab.log_in("viewer")

    tab.page.goto(page_of(hr, "g-1"))
    tab.click("and 109 more")
    tab.sees("1 to 100 of 129")
    tab.click("Next")
    tab.sees("User 99")
    tab.check_accessibility()
    tab.click("User 1")

    tab.sees("This resource was purged")
    tab.sees("Went stale")


def test_who_joined_and_left_is_named_until_they_are_erased(admin, hr, upstream):
    upstream.put("user", user(1), user(2, groups=[]), user(3) | {"displayName": MARKUP})
    sync(hr.admin, hr.id, staleRetention="0s")
    leaver = page_of(hr, "u-1")
    regroup(hr, upstream, group(1, ["u-1"]), group(2))
    upstream.remove("user", "u-1")
    upstream.put("user", user(2, groups=["g-2"]))
    sync(hr.admin, hr.id)
    run = regroup(hr, upstream, group(1, ["g-2", "u-3", "x-9"]))
    # The id goes to someone else, who never left this group.
    upstream.put("user", user(1) | {"displayName": "Newcomer"})
    sync(hr.admin, hr.id)
    pages = ("/", run, page_of(hr, "g-1"))

    for page in map(admin.get, pages):
        assert f"Joined Group 2 , {MARKUP} , x-9 Left User 1 Purged" in text_of(page)
        assert (link(page, "Group 2"), link(page, "User 1")) == (page_of(hr, "g-2"), leaver)
        assert MARKUP not in page.text
    assert f"Attributes members Group 2 , {MARKUP} , x-9" in admin.read(pages[2])
    assert "groups Joined Group 2" in admin.read(page_of(hr, "u-2"))
    assert link(admin.get(leaver), "Newcomer") == page_of(hr, "u-1")

    hr.admin.post(f"{hr.path}/erase", json={"resourceType": "user", "externalId": "u-1"})

    for page in map(admin.read, pages):
        assert "Left u-1" in page
        assert not re.search("User 1|Newcomer", page)
    erased = admin.get(leaver)
    assert (erased.status_code, "This record was erased" in erased.text) == (404, True)
    assert not re.search(r"User 1|u-1\b|user1@", text_of(erased))


def test_an_id_is_named_by_the_type_that_it_had_at_the_time(admin, hr, upstream):
    upstream.put("user", user(7) | {"externalId": "7"}, user(8) | {"externalId": "8"})
    sync(hr.admin, hr.id)
    as_group, as_user = {"group": ["7", "8"]}, {"others": "user"}
    regroup(hr, upstream, group(1, memberTypes=as_group), group(7) | {"externalId": "7"})
    runs = [
        regroup(hr, upstream, group(1, members, memberTypes=types))
        for members, types in ((["7", "8"], as_group), ([], as_user), (["7"], as_user))
    ]

    assert "Joined Group 7 , 8" in admin.read(runs[0])
    assert "Left Group 7 , 8" in admin.read(runs[1])
    assert "Joined User 7" in admin.read(runs[2])


def test_a_share_names_only_what_is_shared_and_keeps_no_page_of_the_deleted(
    app, admin, hr, upstream
):
    upstream.add_users(12)
    sync(hr.admin, hr.id)
    regroup(hr, upstream, group(1, ["g-2", *(f"u-{n}" for n in range(1, 13))]), group(2))
    deleted = page_of(hr, "g-2")
    upstream.remove("group", "g-2")
    regroup(hr, upstream, staleRetention="0s")
    add_user(app, workspace="sales")
    hr.admin.post(f"{hr.path}/shares", json={"workspace": "sales", "resourceTypes": ["group"]})
    sharer, page = logged_in(app, workspace="sales"), page_of(hr, "g-1")
    whole_list = link(sharer.get(page), "and 3 more")

    for address in (page, whole_list):
        assert re.search("Group 2 Purged.* User 10", admin.read(address))
        assert not re.search(r"Group 2|User \d", sharer.read(address))
    assert "u-9" in sharer.read(whole_list)
    assert [visit.get(deleted).status_code for visit in (admin, sharer)] == [200, 404]


def test_a_page_asks_for_the_names_that_it_shows_and_no_others(app, admin, hr, upstream):
    def cost(groups, members):
        regroup(hr, upstream, *(group(n) for n in range(groups)))
        ids = [f"u-{n}" for n in range(members)]
        run = regroup(hr, upstream, *(group(n, ids) for n in range(groups)))
        asked = []

        def note(connection, cursor, statement, parameters, *more):
            asked.append(len(parameters["ids"]) if "connectors" in (parameters or ()) else 0)

        with app.app_context():
            engine = db.engine
        event.listen(engine, "before_cursor_execute", note)
        admin.read(run)
        event.remove(engine, "before_cursor_execute", note)
        return len(asked), sum(asked)

    few_queries, _ = cost(groups=1, members=1)
    # Five ids, each as a user and as a group.
    assert cost(groups=6, members=200) == (few_queries, 10)


def test_long_values_show_what_differs_and_open_in_full(admin, hr, upstream):
    def put(word, spaces):
        phones = [{"type": f"t{n}", "value": word if n == 7 else "0"} for n in range(30)]
        fields = {f"z{n:03}": word for n in range(120)}
        text = f"{'a' * 1990} {word} end"
        added = [{"type": "first"}] if word == "new" else []
        upstream.put("user", user(1, bio=text, nick=f"A{spaces}B", phones=added + phones, **fields))
        return f"/runs/{sync(hr.admin, hr.id)['id']}"

    put("old", " ")
    run = admin.get(put("new", "  "))
    resource = admin.get(page_of(hr, "u-1"))

    for page in (run, resource):
        assert f"bio …{'a' * 23} old end → …{'a' * 23} new end" in text_of(page)
        assert "nick A B → A ␣ B" in text_of(page)
        assert 'phones[0] nothing → {"type": "first"} phones[8].value old → new' in text_of(page)
    assert "z119 old → new" in admin.read(link(run, "and 120 more fields") + "?page=2")
    assert f"Before {'a' * 1990} old end After" in admin.read(link(run, "Whole values"))
    assert "30 type t29" in admin.read(link(resource, "and 21 more"))
    for path in ("{", "7", '["phones", 99]', '["phones", true]', "[[]]", "[" * 5000, "\x00"):
        answer = admin.get(f"{page_of(hr, 'u-1')}/attributes", query_string={"path": path})
        assert answer.status_code == 404, path
    assert admin.get(f"{page_of(hr, 'u-1')}/history/{'9' * 30}").status_code == 404


def test_a_job_says_whom_it_changed_and_whose_item_failed(app, admin, shop):
    first = job_page(shop, shop.delta(products(*range(1, 26))))
    deleted = page_of(shop, "p-3")
    # Only changes above the last old write are searched.
    run_sql(app, "UPDATE feed_mark SET made_at = made_at - interval '1 day'")
    items = [*products(1, price=5), *products(26)]
    second = job_page(
        shop, shop.delta([*items, {"id": "p-2", "deep": json.loads("[" * 70 + "]" * 70)}])
    )
    third = job_page(shop, shop.delete("p-3"))

    page = admin.get(second)
    assert "Fields Product 1 Updated price nothing → 5 Product 26 Added" in text_of(page)
    assert link(page, "Product 2") == page_of(shop, "p-2")
    assert link(admin.get(third), "Product 3") == deleted
    assert link(admin.get(deleted), "a push") == third
    assert "Product 24 Added Product 25 Added 21 to 24 of 24" in admin.read(f"{first}?page=2")
    assert "Not listed: 1 change." in admin.read(first)


def test_the_job_that_closes_a_snapshot_lists_the_stale_of_every_type(admin, shop):
    def send(resource_type, numbers, **fields):
        body = {"resourceType": resource_type, "resources": [user(n) for n in numbers], **fields}
        return job_page(shop, shop.client.post(f"{shop.project}/sync/full", json=body))

    send("user", [1, 2])
    send("user", [1], snapshotId="s")

    page = admin.read(send("guest", [3], snapshotId="s", final=True, totalItems=2))

    assert "User 2 Went stale User 3 Added" in page
