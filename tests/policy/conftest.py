"""Three ways to ask the same thing: the server, the Python replica and the browser's."""

import time
from contextlib import suppress
from dataclasses import asdict

import pytest
from pydantic.alias_generators import to_snake

from syncstead_client import Replica, Wiped
from tests.support.api_client import api_client, client_with, create_token
from tests.support.browser import chromium, live_server  # noqa: F401
from tests.support.feed import Source
from tests.support.web_app import web_app  # noqa: F401

TYPES = ("membership", "role", "org_unit_tree", "profile", "user", "group")


class Askers:
    """Each method gives every asker's answers, by its name."""

    def __init__(self, app, workspace_id, url, tab):
        self.app, self.workspace_id, self.url, self.tab = app, workspace_id, url, tab
        self.admin = api_client(app, workspace_id)
        self.source = Source(app, workspace_id, "tenant")
        self.seconds_ahead = 0

    def store(self, records, stale=None):
        for kind, by_id in records.items():
            self.source.put_each(kind, by_id)
        for kind, ids in (stale or {}).items():
            self.source.mark_stale(kind, *ids)

    def take_token(self, subject="ada", grants=None, **fields):
        """`grants` holds, by resource type, what to add to its grant, or None to leave it out."""
        chosen = {kind: {} for kind in TYPES} | (grants or {})
        aggregates = [
            {"name": f"tenant.{k}", **more} for k, more in chosen.items() if more is not None
        ]
        wanted = {"subject": subject, "aggregates": aggregates, **fields}
        token = create_token(self.app, self.workspace_id, "feed", **wanted)
        self.server = client_with(self.app, token)
        self.python = Replica(self.url, token, ":memory:", clock=self._clock)
        self.browser = self.tab.open(token)
        self.pull()

    def pull(self):
        for replica in (self.python, self.browser):
            with suppress(Wiped):
                replica.pull()

    def let_pass(self, seconds):
        self.seconds_ahead = seconds
        self.tab.put_clock_ahead(seconds)

    def decisions(self, asks):
        calls = [(ask["resource"], ask["action"], ask.get("attributes")) for ask in asks]
        bodies = [dict(zip(("resource", "action", "attributes"), c, strict=True)) for c in calls]
        return {
            "server": [self.server.post("/sync/v1/check", json=body).json for body in bodies],
            "python": [asdict(self.python.explain(*call)) for call in calls],
            "browser": self.browser.each("explain", calls),
        }

    def memberships(self, asks):
        names = ("transitive", "includeInactive")
        calls = [(a["member"], a["group"], {name: a[name] for name in names}) for a in asks]
        return {
            "server": [self._is_member_on_server(*call) for call in calls],
            "python": [
                self.python.is_member(*ids, **{to_snake(n): v for n, v in options.items()})
                for *ids, options in calls
            ],
            "browser": self.browser.each("is_member", calls),
        }

    def _is_member_on_server(self, member, group, options):
        query = {"member": member, "group": group, **options}
        answer = self.admin.get("/api/connectors/tenant/membership", query_string=query)
        # It knows no such group, or a stale one.
        return answer.status_code != 404 and answer.json["isMember"]

    def _clock(self):
        return time.time() + self.seconds_ahead


@pytest.fixture
def askers(app, workspace_id, live_server, web_app):  # noqa: F811
    return Askers(app, workspace_id, live_server, web_app.tab())
