"""The derived access table, against its rules as stated here in Python."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from threading import Barrier

import pytest

from app.accounts import members, workspaces
from app.connectors import shares, store
from app.core.clock import now
from app.core.database import db, maintenance_scope, sql, workspace_scope
from app.core.errors import Conflict, Invalid
from app.core.paging import Paging
from app.mirror.collections import ensure_collection
from app.mirror.read.reader import Reader
from app.runs.deleting import delete_connector
from tests.support.mirrored import wait_until

SLUGS = ("north", "south", "west")
TYPES = ("user", "group", "role")


def everything(table):
    with maintenance_scope():
        return sql(f"SELECT * FROM {table}").all()


def expected_access():
    """By workspace, reader and collection: when the access ends, or None if it does not."""
    all_shares, all_members = everything("connector_share"), everything("workspace_member")
    access = {}
    for collection in everything("collection"):
        grants = {collection.workspace_id: [None]}
        for share in all_shares:
            same_connector = share.connector_id == collection.connector_id
            if same_connector and collection.resource_type in share.resource_types:
                grants.setdefault(share.reader_workspace_id, []).append(share.expires_at)
        for workspace_id, ends in grants.items():
            people = [m.user_id for m in all_members if m.workspace_id == workspace_id]
            for reader_id in (workspace_id, *people):
                access[workspace_id, reader_id, collection.id] = None if None in ends else max(ends)
    return access


def stored_access():
    rows = everything("collection_access")
    return {(row.workspace_id, row.reader_id, row.collection_id): row.expires_at for row in rows}


def readable(workspace_id, user_id=None):
    with workspace_scope(workspace_id, user_id):
        return {c.resource_type for c in db.session.scalars(Reader().collections())}


def add_connector(*resource_types):
    connector, _ = store.create_connector(store.NewConnector(name="Shop", type="push"))
    for resource_type in resource_types:
        ensure_collection(connector, resource_type)
    db.session.commit()
    return connector


def share(connector, slug, resource_types, lifetime=None):
    expires_at = lifetime and now() + lifetime
    new = shares.NewShare(workspace=slug, resource_types=resource_types, expires_at=expires_at)
    return shares.create_share(connector, new)


def change_something(pick):
    connector = pick(store.all_connectors() or [add_connector()])
    people = members.list_members(Paging()).items
    granted = shares.list_shares(connector, Paging()).items
    lifetime = pick([None, timedelta(hours=1), timedelta(days=1)])
    changes = [
        add_connector,
        lambda: delete_connector(connector),
        lambda: people and members.remove_member(pick(people).user_id),
        lambda: granted and shares.revoke_share(connector, pick(granted).id),
        *[lambda: members.create_user(f"{pick('abc')}@example.test", "viewer")] * 2,
        *[lambda: ensure_collection(connector, pick(TYPES))] * 3,
        *[lambda: share(connector, pick(SLUGS), [pick(TYPES), pick(TYPES)], lifetime)] * 4,
    ]
    with suppress(Conflict, Invalid):
        pick(changes)()


@pytest.fixture
def ids(app):
    with app.app_context():
        yield {slug: workspaces.create_workspace(slug) for slug in SLUGS}


def test_it_follows_every_change_of_members_shares_and_connectors(ids):
    pick = random.Random(9).choice
    sizes = set()
    for step in range(80):
        with workspace_scope(ids[pick(SLUGS)]):
            change_something(pick)
        expected = expected_access()
        assert stored_access() == expected, f"after step {step}"
        sizes.add(len(expected))
        db.session.commit()
    assert len(sizes) > 10


def test_changes_made_at_the_same_time_all_show(app, ids):
    with workspace_scope(ids["north"]):
        connector_id = add_connector().id
    db.session.commit()

    def run(slug, change, together):
        with app.app_context(), workspace_scope(ids[slug]):
            together.wait()
            change()
            db.session.commit()

    for name in (f"type{number}" for number in range(5)):
        changes = [
            ("north", lambda name=name: ensure_collection(store.get_connector(connector_id), name)),
            ("north", lambda name=name: share(store.get_connector(connector_id), "south", [name])),
            ("south", lambda name=name: members.create_user(f"{name}@example.test", "viewer")),
        ]
        together = Barrier(len(changes))
        with ThreadPoolExecutor(len(changes)) as pool:
            for outcome in [pool.submit(run, *change, together) for change in changes]:
                outcome.result()
        assert stored_access() == expected_access()


def test_a_share_ends_at_its_time_without_any_job_running(ids):
    with workspace_scope(ids["south"]):
        member_id = members.create_user("ada@example.test", "viewer").member.user_id
    with workspace_scope(ids["north"]):
        connector = add_connector("user", "group")
        share(connector, "south", ["user"], timedelta(days=1))
        ends_at = share(connector, "south", ["user", "group"], timedelta(seconds=2)).expires_at

    wait_until(lambda: readable(ids["south"], member_id) == {"user"})

    assert now() >= ends_at
    assert readable(ids["south"]) == {"user"}
    assert readable(ids["west"]) == readable(ids["north"], member_id) == set()


def test_it_is_rebuilt_by_the_next_reader_after_being_truncated(ids):
    with workspace_scope(ids["north"]):
        share(add_connector("user", "group"), "south", ["user"])
    before = stored_access()

    sql("TRUNCATE collection_access")
    db.session.commit()

    assert readable(ids["south"]) == {"user"}
    assert stored_access() == before != {}
