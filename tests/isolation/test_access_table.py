"""The derived access table, against its rules as stated here in Python."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from itertools import permutations
from threading import Barrier

import pytest
from sqlalchemy import update

from app.accounts import members, workspaces
from app.accounts.models import Workspace
from app.connectors import shares, store
from app.core.clock import now
from app.core.database import action, db, maintenance_scope, sql, workspace_scope
from app.core.errors import Conflict, Invalid, NotFound
from app.core.paging import Paging
from app.mirror.collections import ensure_collection
from app.mirror.read.reader import Reader
from app.runs.deleting import delete_collection, delete_connector
from tests.support.mirrored import wait_until
from tests.support.rows_read import reading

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


def rename_workspace(name):
    db.session.execute(update(Workspace).values(name=name))


def assert_is_right():
    assert stored_access() == expected_access()
    # That covers the names too.
    assert sorted(everything("collection_access")) == sorted(everything("collection_access_rules"))


def change_something(pick):
    connector = pick(store.all_connectors() or [add_connector()])
    people = members.list_members(Paging()).items
    granted = shares.list_shares(connector, Paging()).items
    lifetime = pick([None, timedelta(hours=1), timedelta(days=1)])
    changes = [
        add_connector,
        lambda: delete_connector(connector),
        lambda: delete_collection(connector, pick(TYPES)),
        lambda: setattr(connector, "name", pick(SLUGS)),
        lambda: rename_workspace(pick(SLUGS)),
        lambda: granted and setattr(pick(granted), "resource_types", [pick(TYPES)]),
        lambda: people and members.remove_member(pick(people).user_id),
        lambda: granted and shares.revoke_share(connector, pick(granted).id),
        *[lambda: members.create_user(f"{pick('abc')}@example.test", "viewer")] * 2,
        *[lambda: ensure_collection(connector, pick(TYPES))] * 3,
        *[lambda: share(connector, pick(SLUGS), [pick(TYPES), pick(TYPES)], lifetime)] * 4,
    ]
    with suppress(Conflict, Invalid, NotFound):
        pick(changes)()


@pytest.fixture
def ids(app):
    with app.app_context():
        yield {slug: workspaces.create_workspace(slug) for slug in SLUGS}


def test_it_follows_every_change_of_members_shares_and_connectors(ids):
    pick = random.Random(9).choice
    sizes = set()
    for _ in range(80):
        with workspace_scope(ids[pick(SLUGS)]):
            change_something(pick)
        assert_is_right()
        sizes.add(len(stored_access()))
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


def changes_in(connector_id, slug, other, tag):
    """One of each kind, by the workspace in which it is made. `other` has a share already."""

    def connector():
        return store.get_connector(connector_id)

    return {
        "collection": (slug, lambda: ensure_collection(connector(), f"type{tag}")),
        "share": (slug, lambda: share(connector(), other, ["user", f"type{tag}"])),
        "connector's name": (slug, lambda: setattr(connector(), "name", f"Name {tag}")),
        "workspace's name": (slug, lambda: rename_workspace(f"Name {tag}")),
        "member": (slug, lambda: members.create_user(f"{slug}{tag}@example.test", "viewer")),
        "reader": (other, lambda: members.create_user(f"{other}{tag}@example.test", "viewer")),
    }


def shared_connector(ids, slug, other, resource_types=("user",)):
    with workspace_scope(ids[slug]):
        connector = add_connector("user")
        share(connector, other, list(resource_types), timedelta(days=1))
        return connector.id


def overlap(app, ids, first, second):
    """Makes the second change while the first is not committed. Gives whether it had to wait."""

    def make_second():
        with app.app_context(), workspace_scope(ids[second[0]]), action():
            second[1]()

    waiting = "SELECT count(*) FROM pg_locks WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))"
    with ThreadPoolExecutor(1) as pool:
        with workspace_scope(ids[first[0]]), action():
            first[1]()
            db.session.flush()
            outcome = pool.submit(make_second)
            wait_until(lambda: outcome.done() or sql(waiting).scalar())
            waited = not outcome.done()
        outcome.result()
    return waited


def test_no_two_changes_that_overlap_leave_their_joint_rows_out(app, ids):
    connector_id = shared_connector(
        ids, "north", "south", ["user", *(f"type{n}" for n in range(30))]
    )
    for tag, kinds in enumerate(permutations(changes_in(connector_id, "north", "south", 0), 2)):
        changes = changes_in(connector_id, "north", "south", tag)
        overlap(app, ids, *(changes[kind] for kind in kinds))
        assert_is_right()
        db.session.commit()


def test_workspaces_wait_for_no_stranger_even_if_both_share_with_a_third(app, ids):
    connectors = {slug: shared_connector(ids, slug, "south") for slug in ("north", "west")}
    north, west = (changes_in(id_, slug, "south", 1) for slug, id_ in connectors.items())
    for kind in north.keys() - {"reader"}:
        assert not overlap(app, ids, north[kind], west[kind]), kind
    assert_is_right()


def test_a_collection_that_is_being_deleted_fails_no_share_and_no_new_member(app, ids):
    for tag, kind in enumerate(("share", "member", "reader")):
        connector_id = shared_connector(ids, "north", "south")
        deletion = (
            "north",
            lambda id_=connector_id: delete_collection(store.get_connector(id_), "user"),
        )
        assert overlap(app, ids, deletion, changes_in(connector_id, "north", "south", tag)[kind])
        assert_is_right()
        db.session.commit()


def test_a_change_reads_no_rows_of_other_workspaces(app, ids):
    connector_id = shared_connector(ids, "north", "south")
    with workspace_scope(ids["west"]):
        add_connector(*(f"type{number}" for number in range(200)))
    for kind, (slug, change) in changes_in(connector_id, "north", "south", 1).items():
        with workspace_scope(ids[slug]), reading(app) as read, action():
            change()
        assert 0 < read.rows < 200, kind

    with workspace_scope(ids["south"]):
        # As in a large deployment: so few rows would be read whole, although an index serves.
        sql("SET LOCAL enable_seqscan = off")
        with reading(app) as read:
            assert len(db.session.scalars(Reader().collections()).all()) == 2
    assert read.rows < 200


def test_a_change_just_after_a_truncation_does_not_hide_it(ids):
    shared_connector(ids, "west", "south")
    connector_id = shared_connector(ids, "north", "south")
    for slug, change in changes_in(connector_id, "north", "south", 1).values():
        with workspace_scope(ids[slug]), action():
            sql("TRUNCATE collection_access")
            change()
        assert_is_right()
        db.session.commit()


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
