"""The dashboard over HTTP, without a browser."""

import re
from contextlib import suppress
from html import unescape
from html.parser import HTMLParser

from werkzeug.datastructures import MultiDict

from app.accounts.members import create_user
from app.accounts.workspaces import create_workspace, workspace_id_of
from app.core.database import workspace_scope
from app.core.errors import Conflict

PASSWORD = "correct horse battery"


def add_user(app, role="admin", workspace="default", email=None):
    """Makes the workspace too, if need be. Returns the email."""
    email = email or f"{role}@{workspace}.example"
    with app.app_context():
        with suppress(Conflict):
            create_workspace(workspace)
        with suppress(Conflict), workspace_scope(workspace_id_of(workspace)):
            create_user(email, role, PASSWORD)
    return email


def text_of(response):
    """What a person reads on the page."""
    return words_in(response.text)


def words_in(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


class Visit:
    """A test client that sends the CSRF token, as the pages' forms do."""

    def __init__(self, app):
        self.client = app.test_client()
        self.get = self.client.get

    def csrf_token(self):
        page = self.get("/login")
        # Whoever is logged in is sent on to the overview, which costs far more than this page.
        if page.location:
            page = self.get("/account/password")
        return re.search(r'name="csrf_token" value="([^"]+)"', page.text)[1]

    def post(self, path, data=None, **options):
        fields = {"csrf_token": self.csrf_token(), **(data or {})}
        return self.client.post(path, data=fields, **options)

    def open_form(self, path, button):
        return self.form_in(self.get(path), button)

    def form_in(self, response, button):
        """A function that sends the form as it was shown, with whatever is typed into it."""
        address, fields = form_on(response, button)

        def send(typed=None, client=self.client):
            return client.post(address, data=fields | (typed or {}))

        send.fields = fields
        return send

    def twin(self):
        """A client with the cookie as it is now, like a request that is already under way."""
        client = self.client.application.test_client()
        client.set_cookie("syncstead_session", self.client.get_cookie("syncstead_session").value)
        return client

    def read(self, path):
        response = self.get(path)
        assert response.status_code == 200, text_of(response)
        return text_of(response)


def logged_in(app, role="admin", workspace="default"):
    visit = Visit(app)
    answer = visit.post("/login", {"email": add_user(app, role, workspace), "password": PASSWORD})
    assert answer.status_code == 303, text_of(answer)
    return visit


class _Fields(HTMLParser):
    def __init__(self):
        super().__init__()
        self.values, self._open = MultiDict(), None

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        is_off = given.get("type") in ("checkbox", "radio") and "checked" not in given
        if tag == "input" and "name" in given and not is_off and "disabled" not in given:
            self.values.add(given["name"], given.get("value", ""))
        elif tag in ("select", "textarea"):
            self._open = given["name"]
        elif tag == "option" and self._open and ("selected" in given or self._is_unset()):
            self.values[self._open] = given["value"]

    def _is_unset(self):
        return self._open not in self.values

    def handle_data(self, data):
        if self.lasttag == "textarea" and self._open:
            self.values.add(self._open, data)

    def handle_endtag(self, tag):
        if tag in ("select", "textarea"):
            self._open = None


def form_on(response, button):
    """The address and the fields of the page's first form with a button that has these words."""
    for form in re.findall(r"<form\b.*?</form>", response.text, re.S):
        if button in map(words_in, re.findall(r"<button\b.*?</button>", form, re.S)):
            action = re.match(r'<form[^>]* action="([^"]*)"', form)
            parser = _Fields()
            parser.feed(form)
            address = unescape(action[1]) if action else response.request.full_path
            return address, parser.values.to_dict(flat=False)
    raise AssertionError(f"No form has the button {button}: {text_of(response)}")


def fields_on(response):
    """What a browser would send for the page's fields as they stand: a list for each name."""
    parser = _Fields()
    parser.feed(response.text)
    return parser.values.to_dict(flat=False)
