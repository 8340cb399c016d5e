import pytest

from app.accounts.users import reset_password
from app.accounts.workspaces import set_suspended, workspace_id_of
from tests.support.dashboard import PASSWORD, Visit, add_user, text_of

HTMX = {"HX-Request": "true", "HX-Current-URL": "http://localhost/connectors?page=2"}


def log_in(app, path="/login", password=PASSWORD):
    return Visit(app).post(path, {"email": add_user(app), "password": password})


def test_a_stranger_is_sent_to_log_in_and_then_back(app):
    refused = Visit(app).get("/connectors?page=2")
    assert refused.location.startswith("/login?next=")
    assert log_in(app, refused.location).location == "/connectors?page=2"


def test_a_login_leads_to_no_other_site(app):
    for target in ("//x.example", "https://x.example", "/%5Cx.example", "/%09/x.example"):
        assert log_in(app, f"/login?next={target}").location == "/"


def test_a_wrong_password_keeps_the_email_and_says_so(app):
    answer = log_in(app, password="not the password")
    assert answer.status_code == 422
    assert "do not match" in text_of(answer)
    assert 'value="admin@default.example"' in answer.text
    assert "not the password" not in answer.text


def test_many_wrong_passwords_are_throttled_on_the_form(app):
    visit, wrong = Visit(app), {"email": add_user(app), "password": "wrong"}
    answers = (visit.post("/login", wrong) for _ in range(40))
    refusal = next(answer for answer in answers if answer.status_code == 429)
    assert int(refusal.headers["Retry-After"]) > 0
    assert 'name="password"' in refusal.text


def test_a_form_without_its_csrf_token_changes_nothing(admin):
    answer = admin.client.post("/logout")
    assert answer.status_code == 400
    assert "Reload it" in text_of(answer)
    assert admin.get("/").status_code == 200


def test_logging_out_ends_the_login(admin):
    admin.post("/logout")
    assert admin.get("/").location == "/login"


def test_a_new_password_ends_the_login_and_htmx_is_redirected_whole(app, admin):
    with app.app_context():
        reset_password("admin@default.example")
    answer = admin.get("/", headers=HTMX)
    assert answer.text == ""
    assert answer.headers["HX-Redirect"] == "/login?next=/connectors?page%3D2"


def test_a_member_of_two_workspaces_switches_and_has_the_role_of_each(app, admin):
    add_user(app, "viewer", "sales", email="admin@default.example")
    with app.app_context():
        sales = workspace_id_of("sales")
    assert "Default Workspace · admin" in admin.read("/")
    token_from_before = admin.csrf_token()
    admin.post("/workspace", {"workspace": sales})
    assert "Sales Workspace · viewer" in admin.read("/")
    token = {"csrf_token": token_from_before, "name": "Reports"}
    assert admin.post("/tokens", token).status_code == 400
    assert admin.post("/logout", token).location == "/login"


def test_nobody_switches_to_a_workspace_that_is_not_theirs(app, admin):
    add_user(app, workspace="sales")
    with app.app_context():
        sales = workspace_id_of("sales")
    assert admin.post("/workspace", {"workspace": sales}).status_code == 404
    assert "Sales" not in admin.read("/")


def test_a_suspended_workspace_says_so(app, admin):
    with app.app_context():
        set_suspended("default", True)
    assert "This workspace is suspended" in admin.read("/")


@pytest.mark.parametrize(("headers", "kind"), [({}, "text/html"), (HTMX, "text/plain")])
def test_an_error_is_a_page_but_never_a_page_inside_a_fragment(admin, headers, kind):
    answer = admin.get("/nowhere", headers=headers)
    assert (answer.status_code, answer.mimetype) == (404, kind)


def test_a_fault_gets_a_styled_page_that_keeps_its_cause_to_the_log(app):
    app.add_url_rule("/broken", "broken", lambda: {}["private detail"])
    answer = Visit(app).get("/broken")
    assert answer.status_code == 500
    assert "Error 500 Something went wrong" in text_of(answer)
    assert "dashboard.css" in answer.text
    assert "private detail" not in answer.text


def test_one_logs_in_and_out_in_the_browser(tab):
    tab.page.goto("/")
    tab.check_accessibility()
    tab.log_in()
    tab.check_accessibility()
    tab.click("Log out")
    tab.sees("Lost your password?")
