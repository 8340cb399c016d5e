"""A small, untidy company in a push connector, for asking questions of."""

from uuid import uuid4

from tests.support.api_client import listed
from tests.support.sources import Shop


def person(external_id, name, /, *emails, **attributes):
    return {
        "externalId": external_id,
        "displayName": name,
        "email": emails[0] if emails else None,
        "attributes": {"emails": list(emails), "active": True, **attributes},
    }


def team(external_id, name, *members):
    return {
        "externalId": external_id,
        "displayName": name,
        "attributes": {"members": list(members)},
    }


USERS = [
    person("ann", "Ann Lee", "alee@example.com", "Ann.Lee@example.org", department="Sales",
           managerId="jose", userName="annl", employeeNumber="E-0042", **{"Cost Center": "4100"}),
    person("joann", "Joann Lee", "joann.lee@example.com", department="SALES", managerId="gone"),
    person("jose", "José García", "jg@example.com", department="Board", salary=90),
    person("sean", "Seán O’Brien", "sean@example.com", "desk@example.com", active=None),
    person("left", "Aaron Annley", "desk@example.com", department="Sales", active=False),
    person("gone", "Ann Gone", "gone@example.com", department="Sales"),
]  # fmt: skip
GROUPS = [
    team("g-admins", "admins", "jose", "g-it"),
    team("g-it", "IT", "g-desk", "left", "gone"),
    team("g-desk", "Desk", "ann", "g-admins"),
    team("g-desk-2", "Desk"),
]


class Company(Shop):
    def __init__(self, admin, name="hr"):
        super().__init__(admin, name)

    def store(self, resource_type, *records):
        body = {"resourceType": resource_type, "resources": records}
        job = self.finish(self.client.post(f"{self.project}/sync/delta", json=body))
        assert (job["status"], job["failed"]) == ("success", 0), job

    def store_all(self, resource_type, *records):
        """Whoever is not among them goes stale."""
        body = {"resourceType": resource_type, "resources": records, "totalItems": len(records)}
        body |= {"snapshotId": str(uuid4()), "final": True}
        job = self.finish(self.client.post(f"{self.project}/sync/full", json=body))
        assert (job["status"], job["failed"]) == ("success", 0), job

    def fill(self):
        """`gone` is stale, and `left` inactive. The groups nest in a circle."""
        self.store_all("user", *USERS)
        self.store_all("user", *USERS[:-1])
        self.store_all("group", *GROUPS)
        return self

    def ask(self, route="resources", client=None, **query):
        return (client or self.admin).get(f"{self.path}/{route}", query_string=query)

    def ids(self, client=None, **query):
        return listed(self.ask(client=client, **query))
