"""An application that follows the change log, or subscribes to it, and a directory that changes."""

from datetime import timedelta

from standardwebhooks import Webhook

from app.outbound.subscriptions.turns import Turn, claim_due
from tests.support.api_client import created
from tests.support.http_server import LoopbackServer, Response
from tests.support.sources import Source, run_sql
from tests.support.writing import write_to

SECRET_PATH = "/hooks/the-secret-part"


def person(external_id, name=None, **attributes):
    name = name or external_id.title()
    email = f"{external_id}@example.com"
    return {
        "externalId": external_id,
        "displayName": name,
        "email": email,
        "attributes": attributes,
    }


def team(external_id, *members, **attributes):
    listed = {"members": list(members), **attributes}
    return {"externalId": external_id, "displayName": external_id.title(), "attributes": listed}


def brief(change):
    """Such as `user.deactivated ada`, or `membership.added admins ada`."""
    data = change["data"]
    parties = [data["group"], data["member"]] if "member" in data else [data]
    named = [party["externalId"] for party in parties if party["externalId"] is not None]
    return " ".join([change["type"], *(named or [data["collection"]])])


def deliver(app):
    """Does a worker's job, for every subscription that is due."""
    with app.app_context():
        while claimed := claim_due():
            Turn(claimed).take()


def age_the_log(app, **age):
    """As if all that it holds had happened so much earlier."""
    for table, column in (("change_batch", "made_at"), ("collection", "created_at")):
        run_sql(app, f"UPDATE {table} SET {column} = {column} - %(age)s", age=timedelta(**age))


class Staff(Source):
    """A connector whose records are written as a webhook's would be."""

    def __init__(self, admin, name="hr"):
        super().__init__(admin, name, "push")

    def users(self, *records, **lists):
        write_to(self, "user", *records, **lists)

    def groups(self, *records, **lists):
        write_to(self, "group", *records, **lists)

    def path_of(self, external_id):
        return f"/api/resources/{self.resources()[external_id]['id']}"

    def erase(self, external_id, resource_type="user"):
        wanted = {"resourceType": resource_type, "externalId": external_id}
        assert self.admin.post(f"{self.path}/erase", json=wanted).status_code == 202


class Follower:
    """It begins at the log's end, unless `since` says otherwise."""

    def __init__(self, client, since="now", **query):
        self._client, self.query = client, query
        self.cursor = self.ask(since=since).json["nextCursor"] if since else ""

    def ask(self, **more):
        return self._client.get("/api/changes", query_string=self.query | more)

    def changes(self):
        """Those since it last asked."""
        found = []
        while True:
            answer = self.ask(cursor=self.cursor)
            assert answer.status_code == 200, answer.text
            found += answer.json["data"]
            self.cursor = answer.json["nextCursor"]
            if answer.json["complete"]:
                return found

    def news(self):
        return [brief(change) for change in self.changes()]


class Application(LoopbackServer):
    """Verifies each request. Answers with those in `answers`, and then with 200."""

    def __init__(self):
        self.answers, self.accepted, self._told = [], [], 0
        super().__init__()
        self.address = self.url + SECRET_PATH

    def subscribe(self, admin, *groups, connector="hr", **fields):
        watched = [{"connector": connector, "externalId": group} for group in groups]
        wanted = {"name": "Wiki", "url": self.address, "groups": watched, **fields}
        made = created(admin.post("/api/subscriptions", json=wanted))
        self.admin, self.secret = admin, made["secret"]
        self.id, self.path = made["id"], f"/api/subscriptions/{made['id']}"
        return self

    def respond(self, request):
        change = Webhook(self.secret).verify(request.body, dict(request.headers))
        assert request.headers["webhook-id"] == change["id"]
        answer = self.answers.pop(0) if self.answers else 200
        answer = answer if isinstance(answer, Response) else Response(status=answer)
        if answer.status < 300:
            self.accepted.append(change)
        return answer

    def changes(self):
        """Has what is due delivered. Gives what it has accepted since it was last asked."""
        deliver(self.admin.application)
        news, self._told = self.accepted[self._told :], len(self.accepted)
        return news

    def news(self):
        return [brief(change) for change in self.changes()]

    def standing(self):
        return self.admin.get(self.path).json

    def deliveries(self, **query):
        return self.admin.get(f"{self.path}/deliveries", query_string=query).json["data"]
