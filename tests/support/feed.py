"""Writes to collections through the mirror's write path, and reads their feed as a program would.

source = Source(app, workspace_id, "hr")        # a push connector
source.put("user", "u-1", department="sales"); source.mark_stale("user", "u-1")
reader = Reader(client, "hr.user", limit=2)
reader.catch_up(); reader.held == source.mirrored("user")
"""

import json
from contextlib import contextmanager

from app.connectors.store import NewConnector, create_connector, get_connector
from app.core.clock import now
from app.core.database import db, sql, workspace_scope
from app.mirror.collections import ensure_collection
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader as MirrorReader
from app.mirror.write.plan import Origin
from tests.support.writing import write


def comparable(entity):
    """Without `syncedAt`, which moves without a change, and `etag`, which only the feed has."""
    return {key: value for key, value in entity.items() if key not in ("syncedAt", "etag")}


def by_external_id(entities):
    return {entity["externalId"]: comparable(entity) for entity in entities}


class Source:
    def __init__(self, app, workspace_id, slug):
        self.app, self.workspace_id, self.slug = app, workspace_id, slug
        with self.scope():
            self.id = create_connector(NewConnector(name=slug, type="push"))[0].id

    @contextmanager
    def scope(self):
        with self.app.app_context(), workspace_scope(self.workspace_id):
            yield
            db.session.commit()

    def put(self, resource_type, *external_ids, **attributes):
        self.put_each(resource_type, dict.fromkeys(external_ids, attributes))

    def put_each(self, resource_type, attributes_by_id):
        raw = [{"externalId": key, "attributes": value} for key, value in attributes_by_id.items()]
        self._apply(resource_type, records=raw)

    def mark_stale(self, resource_type, *external_ids):
        self._apply(resource_type, stale_ids=external_ids)

    def delete(self, resource_type, *external_ids):
        self._apply(resource_type, deleted_ids=external_ids)

    def succeeded_at(self, instant):
        with self.scope():
            sql(
                "UPDATE collection SET last_success_at = %(at)s WHERE connector_id = %(id)s",
                {"at": instant, "id": self.id},
            )

    def mirrored(self, resource_type):
        with self.scope():
            reader = MirrorReader()
            collections = reader.connector(self.id).of_type(resource_type)
            lines = b"".join(reader.export(collections, Query(), "jsonl").chunks).splitlines()
            return by_external_id(map(json.loads, lines))

    def _apply(self, resource_type, **changes):
        with self.scope():
            collection = ensure_collection(get_connector(self.id), resource_type)
            collection.last_success_at = now()
            write(collection, Origin("push", None, now()), **changes)


class Reader:
    """Keeps a copy in `held`, and checks on the way that positions only rise."""

    def __init__(self, client, aggregate, limit=None):
        self.client, self.aggregate, self.limit = client, aggregate, limit
        self.cursor = None
        self.held = {}
        self.changes = []

    def request(self, headers=None, **parameters):
        query = {"aggregate": self.aggregate, "cursor": self.cursor, "limit": self.limit}
        return self.client.get("/sync/v1/pull", query_string=query | parameters, headers=headers)

    def page(self):
        response = self.request()
        assert response.status_code == 200, response.text
        page = response.json["data"]
        for change in page["changes"]:
            assert not self.changes or change["seq"] > self.changes[-1]["seq"]
            self.changes.append(change)
            if change["type"] == "upsert":
                self.held.update(by_external_id([change["entity"]]))
            else:
                self.held.pop(change["externalId"], None)
        self.cursor = page["nextCursor"]
        return page

    def catch_up(self):
        """What came, each as (type, external id)."""
        start = len(self.changes)
        while not self.page()["complete"]:
            pass
        return [(c["type"], c.get("entity", c)["externalId"]) for c in self.changes[start:]]


def error_of(response):
    return response.status_code, response.json["error"]["code"]
