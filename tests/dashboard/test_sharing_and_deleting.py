"""Editing a share, deleting a collection, and the forms that must not take a slip for a wish."""

from app.accounts.users import reset_password
from tests.support.dashboard import PASSWORD, Visit, add_user, text_of
from tests.support.sources import Shop, products, run_sql


def test_sharing_again_edits_the_share_and_revoke_says_what_remains(app, admin, api, stage):
    add_user(app, workspace="sales")
    stage.sync(), stage.sync("group")
    page = f"{stage.path}/shares"

    def shares():
        return [share["resourceTypes"] for share in api.get(f"/api{page}").json["data"]]

    for types in (["user"], ["group", "user"], ["group"]):
        api.post(f"/api{page}", json={"workspace": "sales", "resourceTypes": types})
    assert "goes on reading groups, users by another share" in admin.get(page).text
    admin.open_form(page, "Revoke")()
    assert "but sales still reads groups, users" in admin.read(page)

    stale = admin.open_form(f"{page}?workspace=sales", "Save share")
    assert stale.fields["resource_types"] == ["group", "user"]
    admin.open_form(page, "Share")({"workspace": " Sales", "resource_types": "group"})
    assert "It now reads groups, with no end. It no longer reads users." in admin.read(page)
    assert shares() == [["group"]]
    assert "Collections lost user" in text_of(stale())

    api.put(f"/api{page}", json={"workspace": "sales", "resourceTypes": ["user"]})
    assert shares() == [["user"]]
    entry = api.get("/api/audit-log?event=share_updated").json["data"][0]
    assert entry["meta"]["changed"] == [
        {"field": "resourceTypes", "old": ["group"], "new": ["user"]}
    ]
    admin.open_form(page, "Revoke")()
    assert "reads nothing of this connector now" in admin.read(page)


def test_saving_shares_unchanged_gives_no_more_than_is_read_now(app, admin, api, stage):
    add_user(app, workspace="sales")
    stage.sync(), stage.sync("group")
    page = f"{stage.path}/shares"
    for name, end in (
        ("group", "2097-01-01T09:30Z"),
        ("user", "2098-01-01T09:30Z"),
        ("user", None),
    ):
        share = {"workspace": "sales", "resourceTypes": [name], "expiresAt": end}
        api.post(f"/api{page}", json=share)
    run_sql(app, "UPDATE connector_share SET expires_at = now() WHERE expires_at < '2098-01-01'")

    admin.open_form(f"{page}?workspace=sales", "Save share")()
    assert "It now reads users, until 2098-01-01 09:30 UTC." in admin.read(page)


def test_a_collection_that_a_webhook_or_push_made_is_deleted_whole(app, admin, api, stage):
    shop = Shop(api)
    shop.finish(shop.delta(products(1, 2)))
    shop.send(
        {
            "action": "created",
            "resourceType": "example",
            "resourceId": "e",
            "data": {"displayName": "E"},
        }
    )
    cursor = api.get("/sync/v1/pull?aggregate=shop.example").json["data"]["nextCursor"]
    page = f"/connectors/{shop.id}/collections/example/remove"
    assert page in admin.get(f"/connectors/{shop.id}/webhooks").text
    assert "1 example, with their history" in admin.read(page)
    delete = admin.open_form(page, "Delete collection")
    assert delete({"confirmation": "product"}).status_code == 422
    assert delete({"confirmation": "example"}).status_code == 303

    assert "Examples" not in admin.read("/")
    assert shop.live() == {"p-1", "p-2"}
    assert api.get(f"/sync/v1/pull?aggregate=shop.example&cursor={cursor}").status_code == 410
    shop.delta(products(3))
    assert api.delete(f"{shop.path}/collections/product").status_code == 204
    assert api.delete(f"{shop.path}/collections/product").status_code == 404
    for table in ("connector_resource", "resource_search", "push_outbox", "collection"):
        assert run_sql(app, f"SELECT count(*) FROM {table}") == [(0,)], table
    shop.finish(shop.delta(products(4)))
    assert shop.live() == {"p-4"}

    stage.sync()
    assert "Delete its sync config first" in api.delete(f"/api{stage.path}/collections/user").text


def test_a_feed_token_for_a_mistyped_aggregate_is_questioned(admin, api, stage):
    stage.sync()
    send = admin.open_form("/tokens/new?kind=feed", "Create token")
    typed = {"name": "Door", "aggregates": "directory.users:id", "subject": "u-7 "}
    assert "no aggregate directory.users. Did you mean directory.user?" in text_of(send(typed))
    assert send(typed | {"is_early": "y"}).status_code == 200
    assert api.get("/api/tokens").json["data"][0]["subject"] == "u-7"


def test_a_reset_password_lifts_the_throttle(app):
    visit, email = Visit(app), add_user(app)
    while visit.post("/login", {"email": email, "password": "wrong"}).status_code != 429:
        pass
    with app.app_context():
        reset_password(email, PASSWORD)
    assert visit.post("/login", {"email": email, "password": PASSWORD}).status_code == 303


def test_an_admin_is_asked_before_stepping_down_and_sees_the_slug(app, tab, workspace_id):
    add_user(app, email="other@example.test")
    tab.log_in()
    tab.click("Members")
    tab.sees("share with it by its slug, default")
    tab.page.get_by_label("Role of admin@default.example").select_option("viewer")
    tab.click("Change role")
    tab.sees("Change your own role?")
    tab.confirm()
    tab.sees("Workspace · viewer")
