"""Pages of a large group's members: what they hold, what they read, and who waits for whom."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from app.core.database import db, workspace_scope
from app.core.jobs import SHORT, job_queue
from app.core.lock_waits import one_at_a_time
from app.mirror.write.rosters import LARGE, ROSTER_JOB
from app.ops.roster_upkeep import keep_rosters, wake_for_rosters
from tests.support.api_client import api_client, create_workspace, created, listed, refused_fields
from tests.support.dashboard import logged_in
from tests.support.mirrored import wait_until
from tests.support.rows_read import reading
from tests.support.sources import Source, run_sql
from tests.support.traces import places_holding
from tests.support.writing import write_to

# Nobody has these ids, but they make a list long enough for a roster.
UNKNOWN = [f"x{number}" for number in range(LARGE)]


def record(external_id, name=None, **attributes):
    return {"externalId": external_id, "displayName": name or external_id, "attributes": attributes}


class Directory(Source):
    def write(self, resource_type, *records, **lists):
        write_to(self, resource_type, *records, **lists)

    def address(self, external_id, resource_type="group"):
        query = """SELECT id FROM connector_resource
                   WHERE external_id = %(id)s AND resource_type = %(type)s"""
        [(id_,)] = run_sql(self.app, query, id=external_id, type=resource_type)
        return f"/resources/{id_}"

    def members(self, group, client=None, **query):
        path = f"/api{self.address(group)}/members"
        return (client or self.admin).get(path, query_string=query)

    def erase(self, resource_type, external_id):
        wanted = {"resourceType": resource_type, "externalId": external_id, "suppress": False}
        assert self.admin.post(f"{self.path}/erase", json=wanted).status_code == 202

    def keep_rosters(self):
        """As the heartbeat and a worker would. Gives whether the heartbeat saw a need."""
        with self.app.app_context():
            keep = [job for job in job_queue(SHORT).jobs if job.func_name == ROSTER_JOB]
            if not keep:
                wake_for_rosters()
                keep = [job for job in job_queue(SHORT).jobs if job.func_name == ROSTER_JOB]
            for job in keep:
                job.delete()
                keep_rosters(*job.args, 60)
        return bool(keep)

    def entries(self):
        return run_sql(self.app, "SELECT count(*) FROM roster_entry")[0][0]


@pytest.fixture
def directory(admin):
    return Directory(admin, "directory", "push")


def reader_of(directory, *resource_types):
    slug = "-".join(resource_types)
    workspace_id = create_workspace(directory.app, slug)
    share = {"workspace": slug, "resourceTypes": resource_types}
    created(directory.admin.post(f"{directory.path}/shares", json=share))
    return api_client(directory.app, workspace_id)


def expected_members(rows, group_id, transitive):
    """`rows` has the id, name, staleness and attributes, by type and external id."""

    def direct(external_id):
        *_, is_stale, attributes = rows["group", external_id]
        users = {key[1]: row[3] for key, row in rows.items() if key[0] == "user"}
        claiming = [id_ for id_, user in users.items() if external_id in user.get("groups", ())]
        stated = attributes.get("memberTypes", {}) if "members" in attributes else {}
        for id_ in () if is_stale else attributes.get("members", claiming):
            types = [name for name in ("user", "group") if id_ in stated.get(name, ())]
            for name in types or ["user" if id_ in users else "group"]:
                if (name, id_) in rows and not rows[name, id_][2]:
                    yield name, id_

    found = set(direct(group_id))
    while transitive and (more := {m for t, g in found if t == "group" for m in direct(g)} - found):
        found |= more
    ordered = sorted((rows[key][1].lower(), rows[key][0]) for key in found - {("group", group_id)})
    return [str(id_) for _, id_ in ordered]


def change_something(directory, chance):
    ids, pick = "abcdefgh", chance.choice
    name = pick(["ada", "Ada", "bo", "CY", "di", "Ed"])
    resource_type, id_ = pick(["user", "group"]), pick(ids)

    def some():
        return chance.sample(ids, chance.randrange(len(ids)))

    def list_members(group_id):
        types = pick([{}, {"memberTypes": {"user": some(), "group": some()}}])
        members = some() + pick([UNKNOWN] * 5 + [[]])
        directory.write("group", record(group_id, name, members=members, **types))

    def expire_tombstones():
        directory.write(resource_type, deleted_ids=[id_])
        run_sql(
            directory.app,
            """WITH gone AS (DELETE FROM resource_tombstone)
               UPDATE collection SET tombstones_purged_to = feed_position""",
        )

    pick(
        [
            *[lambda: directory.write("user", record(id_, name, groups=some()))] * 5,
            *[lambda: directory.write("group", record(id_, name))] * 2,
            *[lambda: list_members(pick("ab"))] * 3,
            lambda: list_members(id_),
            *[lambda: directory.write(resource_type, stale_ids=[id_])] * 2,
            lambda: directory.write(resource_type, deleted_ids=[id_]),
            lambda: directory.erase(resource_type, id_),
            expire_tombstones,
            directory.keep_rosters,
        ]
    )()


def test_the_pages_are_what_plain_python_says_after_any_changes(directory):
    chance = random.Random(2)
    # Their claims make two groups large also while those have no list.
    directory.write("user", *(record(f"s{n}", groups=["a", "b"]) for n in range(LARGE)))
    directory.write("user", stale_ids=[f"s{n}" for n in range(2, LARGE)])
    directory.write("group", record("a"), record("b", members=UNKNOWN))
    shared = {types: reader_of(directory, *types) for types in (("group",), ("group", "user"))}
    readers = [(("group", "user"), directory.admin), *shared.items()]
    stored = """SELECT resource_type, external_id, id, display_name, stale_since, attributes
                FROM connector_resource"""
    sizes = set()
    for step in range(50):
        for _ in range(chance.choice([1, 1, 3])):
            change_something(directory, chance)
        (types, client), transitive = chance.choice(readers), chance.random() < 0.2
        rows = {row[:2]: row[2:] for row in run_sql(directory.app, stored) if row[0] in types}
        for group in (name for name in "ab" if ("group", name) in rows):
            expected = expected_members(rows, group, transitive)
            path = f"/api/resources/{rows['group', group][0]}/members?transitive={transitive}"
            first = client.get(f"{path}&pageSize=2")
            assert (listed(first, "id"), first.json["total"]) == (expected[:2], len(expected)), step
            assert (first.json["nextCursor"] is None) == (len(expected) <= 2)
            if len(expected) > 2 and chance.random() < 0.5:
                assert listed(client.get(f"{path}&pageSize=2&page=2"), "id") == expected[2:4]
            elif cursor := first.json["nextCursor"]:
                assert listed(client.get(f"{path}&cursor={cursor}"), "id") == expected[2:], step
        sizes.add(directory.entries())
    assert len(sizes) > 5


def test_a_page_reads_as_little_from_a_large_group_as_from_a_small_one(app, directory):
    chance = random.Random(1)
    ids = [f"{chance.getrandbits(64):016x}" for _ in range(5200)]
    users = [record(id_, f"n{n:04}", groups=["claimed"] * (n < 2000)) for n, id_ in enumerate(ids)]
    directory.write("group", record("claimed"))
    directory.keep_rosters()
    directory.write("user", *users)
    assert directory.keep_rosters()
    directory.write("group", record("small", members=ids[:50]), record("large", members=ids))
    assert directory.keep_rosters()
    assert not directory.keep_rosters()
    visit = logged_in(app)

    def cost(path, client=directory.admin):
        with reading(app) as read:
            answer = client.get(path)
        assert answer.status_code == 200
        return answer, read

    most = cost(f"/api{directory.address('small')}/members")[1].rows * 2
    for group, size in (("claimed", 2000), ("large", 5200)):
        path = f"/api{directory.address(group)}/members"
        cursor = directory.admin.get(f"{path}?page=90").json["nextCursor"]
        starts = {"page=1": 0, "page=2": 20, f"cursor={cursor}": 1800, "transitive=true": 0}
        for query, start in starts.items():
            answer, read = cost(f"{path}?{query}")
            assert (listed(answer), answer.json["total"]) == (ids[start : start + 20], size)
            assert read.rows < most, query
            assert not read.large_value_blocks, query

    assert cost(directory.address("large"), visit)[1].rows < most * 2
    assert not cost(directory.address(ids[0], "user"), visit)[1].large_value_blocks

    directory.write("user", record(ids[-1], "a new name"), stale_ids=[ids[0]])
    answer, read = cost(path)
    assert (listed(answer)[:2], answer.json["total"]) == ([ids[-1], ids[1]], 5199)
    assert read.rows < most + LARGE

    kept = ids[1::2]
    directory.write("group", record("large", members=kept))
    answer = directory.members("large")
    assert (listed(answer)[1:], answer.json["total"]) == (kept[:19], len(kept))


@pytest.mark.parametrize("padding", [[], UNKNOWN], ids=["small", "large"])
def test_a_cursor_goes_on_although_its_member_has_gone(directory, padding):
    long = "é" * 3000
    directory.write("user", record("a"), record("b"), record("c", long), record("d", "😀" * 3000))
    directory.write("group", record("g", members=[*"abcd", *padding]))
    order = listed(directory.members("g"))
    seen, query = [], {"pageSize": 1, "page": 1}
    while query.get("cursor", "") is not None:
        answer = directory.members("g", **query)
        seen += listed(answer)
        directory.write("user", deleted_ids=seen[-1:])
        query["cursor"] = answer.json["nextCursor"]
        assert len(query["cursor"] or "") < 3000
    assert (seen, len(order)) == (order, 4)
    for wrong in ("?", "é", "AAAA", "A" * 24, "_" * 24):
        assert refused_fields(directory.members("g", cursor=wrong)) == ["cursor"]


@pytest.fixture
def large(directory):
    """The group `g`, whose roster holds `ada` and `bo`."""
    directory.write("user", record("ada"), record("bo"))
    directory.write("group", record("g", members=["ada", "bo", "h", *UNKNOWN]))
    assert listed(directory.members("g")) == ["ada", "bo"]
    assert directory.entries() == 2
    return directory


def test_an_erased_member_leaves_a_roster_that_nobody_reads(environment, large):
    large.write("user", record("bo", "zebulon"))
    large.members("g")
    assert "roster_entry" in str(places_holding("zebulon", environment))
    large.erase("user", "bo")
    large.reshape()
    assert not places_holding("zebulon", environment)
    assert large.members("g").json["total"] == 1


def test_a_roster_goes_when_its_group_is_no_longer_large(large):
    large.write("group", record("g", members=["ada"]))
    large.keep_rosters()
    assert large.entries() == 0


def test_a_roster_follows_users_that_are_deleted_as_a_collection_and_come_again(large):
    large.keep_rosters()
    assert large.admin.delete(f"{large.path}/collections/user").status_code == 204
    large.keep_rosters()
    assert large.entries() == 0
    large.write("user", record("bo"))
    assert listed(large.members("g")) == ["bo"]
    assert large.admin.delete(large.path).status_code == 204
    assert large.entries() == 0


def test_writers_and_readers_at_once_lose_no_member(large):
    path = f"/api{large.address('g')}/members?pageSize=100"
    ids = [f"u{number:02}" for number in range(15)]

    def add_users():
        for id_ in ids:
            large.write("user", record(id_))

    def list_them():
        for count in range(1, len(ids) + 1):
            large.write("group", record("g", members=[*ids[-count:], *UNKNOWN]))

    def read():
        for _ in ids:
            answer = large.admin.get(path)
            assert answer.json["total"] >= len(listed(answer))

    with ThreadPoolExecutor(4) as pool:
        for outcome in [pool.submit(task) for task in (add_users, list_them, read, read)]:
            outcome.result()
    answer = large.admin.get(path)
    assert (listed(answer), answer.json["total"]) == (ids, len(ids))


@contextmanager
def readers_of(directory, path):
    """Twelve, who have all begun."""
    begun = []

    def read():
        begun.append(1)
        return directory.admin.get(path)

    with ThreadPoolExecutor(12) as pool:
        outcomes = [pool.submit(read) for _ in range(12)]
        wait_until(lambda: len(begun) == 12)
        yield outcomes


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="2")
def test_a_roster_that_is_being_worked_on_holds_up_no_writer_and_no_connection(environment, large):
    path = f"/api{large.address('g')}/members"
    with psycopg.connect(environment["DATABASE_URL"]) as keeper:
        keeper.execute("SET syncstead.maintenance = 'on'")
        assert keeper.execute("SELECT FROM roster FOR UPDATE").rowcount == 1
        large.write("user", record("ada", "cy"))
        with readers_of(large, path) as outcomes:
            large.write("group", record("g", members=["ada", "bo", *UNKNOWN]))
            assert large.count() == 3
            assert not any(outcome.done() for outcome in outcomes)
            keeper.rollback()
    assert [listed(outcome.result()) for outcome in outcomes] == [["bo", "ada"]] * 12


@pytest.mark.environment(SYNCSTEAD_DATABASE_CONNECTIONS="2")
def test_long_walks_wait_their_turn_without_a_connection(app, workspace_id, large):
    large.write("group", record("h"), record("top", members=["h"]))
    path = f"/api{large.address('g')}/members?transitive=true"
    stranger = reader_of(large, "group", "user")
    with app.app_context():
        pool = db.engine.pool
        with workspace_scope(workspace_id):
            turn = one_at_a_time(("long walks", workspace_id))
            turn.__enter__()
    with readers_of(large, path) as outcomes:
        try:
            assert listed(large.members("top", transitive=True)) == ["h"]
            assert listed(stranger.get(path)) == ["ada", "bo", "h"]
            wait_until(lambda: pool.checkedout() == 0)
            assert not any(outcome.done() for outcome in outcomes)
        finally:
            turn.__exit__(None, None, None)
    assert [listed(outcome.result()) for outcome in outcomes] == [["ada", "bo", "h"]] * 12


def test_a_walk_that_turns_out_to_be_long_is_still_whole(directory):
    ids = [f"g{number:04}" for number in range(2010)]
    directory.write("user", record("ada"))
    directory.write("group", *(record(id_, members=["ada"]) for id_ in ids))
    answer = directory.admin.get(f"/api{directory.address('ada', 'user')}/groups?page=101")
    assert (listed(answer), answer.json["total"]) == (ids[2000:], 2010)
