"""Random writes of every shape: claims, lists, typed and shared ids, cycles, leavers and purges.

The log, `access.*`, `?at=` and periods are each held to what the present said at every step.
"""

import os
import random
from collections import Counter, defaultdict
from itertools import product

import pytest

from app.core.clock import iso, now
from tests.support.changes import Follower, person, team

# `x` is the id of a user and of a group.
USERS, GROUPS = ["a", "b", "c", "x"], ["g", "h", "i", "x"]
WATCHED = ["g", "x"]
SEEDS = range(1, 1 + int(os.environ.get("TEST_CHANGE_SEEDS", 1)))


def some(dice, ids):
    return dice.sample(sorted(set(ids)), dice.randint(0, 3))


def random_user(dice, external_id):
    choices = {
        "active": [True, True, False, None],
        "groups": [some(dice, GROUPS)],
        "title": ["Clerk", None, {"level": 1.5}],
    }
    attributes = {name: dice.choice(of) for name, of in choices.items() if dice.random() < 0.7}
    return person(external_id, dice.choice(["Ada", "Bo"]), **attributes)


def random_group(dice, external_id):
    group = team(external_id, *some(dice, USERS + GROUPS))
    if dice.random() < 0.25:
        group["attributes"] = {}
    elif dice.random() < 0.4:
        group["attributes"]["memberTypes"] = {"group": ["x"], "user": some(dice, USERS)}
    return group


def write_something(dice, hr):
    write, ids, make = dice.choice(
        [(hr.users, USERS, random_user), (hr.groups, GROUPS, random_group)]
    )
    fates = defaultdict(list)
    for external_id in dice.sample(ids, dice.randint(1, 3)):
        fates[dice.choice(["put"] * 5 + ["stale_ids", "deleted_ids"])].append(external_id)
    write(*[make(dice, id_) for id_ in fates.pop("put", ())], **fates)


def listed(hr, path, **query):
    answer = hr.admin.get(path, query_string=query)
    assert answer.status_code == 200, answer.text
    return [without_synced_at(row) for row in answer.json["data"]]


def without_synced_at(resource):
    return {name: value for name, value in resource.items() if name != "syncedAt"}


def questions(resources):
    for one in resources:
        path = f"/api/resources/{one['id']}"
        if one["resourceType"] == "group":
            yield f"{path}/members", ()
            yield f"{path}/members", (("transitive", "true"),)
        else:
            yield f"{path}/groups", (("transitive", "true"),)


class Snapshot:
    def __init__(self, hr):
        self.at = iso(now())
        self.resources = listed(hr, f"{hr.path}/resources")
        self.answers = {q: listed(hr, q[0], **dict(q[1])) for q in questions(self.resources)}
        self.groups = [one for one in self.resources if one["resourceType"] == "group"]

    def members(self, group_id, transitive):
        query = (("transitive", "true"),) if transitive else ()
        return self.answers.get((f"/api/resources/{group_id}/members", query), [])

    def access(self):
        return {
            (group["externalId"], member["id"])
            for group in self.groups
            for member in self.members(group["id"], transitive=True)
            if group["externalId"] in WATCHED
            and member["resourceType"] == "user"
            and member["profile"]["active"] is not False
        }

    def stated(self):
        """By the rule in the docs, from the records alone."""
        users = [one for one in self.resources if one["resourceType"] == "user"]
        return {
            (group["externalId"], member)
            for group in self.groups
            for member in group["attributes"].get(
                "members",
                [
                    u["externalId"]
                    for u in users
                    if group["externalId"] in u["attributes"].get("groups", ())
                ],
            )
        }


@pytest.mark.parametrize("seed", SEEDS)
def test_changes_and_the_past_agree_with_what_the_present_said(hr, wiki, seed):
    dice = random.Random(seed)
    hr.users(*[random_user(dice, id_) for id_ in USERS])
    hr.groups(*[random_group(dice, id_) for id_ in GROUPS])
    wiki.subscribe(hr.admin, *WATCHED, types=["access.granted", "access.revoked"])
    follower, snapshots = Follower(hr.admin, since=None, limit=7), [Snapshot(hr)]
    for _ in range(20):
        write_something(dice, hr)
        snapshots.append(Snapshot(hr))

    # Only now, so that they are worked out from a past that lies many commits back.
    check_access(snapshots, wiki.changes())
    check_stated_memberships(snapshots, follower.changes())
    check_the_past(hr, snapshots[::2])
    check_periods(hr, snapshots)


def take_until(changes, instant):
    while changes and changes[0]["timestamp"] <= instant:
        yield changes.pop(0)


def check_access(snapshots, delivered):
    assert delivered
    access = snapshots[0].access()
    for then in snapshots:
        for change in take_until(delivered, then.at):
            pair = change["data"]["group"]["externalId"], change["data"]["member"]["resourceId"]
            assert (pair in access) == (change["type"] == "access.revoked")
            access ^= {pair}
        assert access == then.access()


def check_stated_memberships(snapshots, logged):
    stated = Counter()
    for then in snapshots:
        for change in take_until(logged, then.at):
            if step := {"membership.added": 1, "membership.removed": -1}.get(change["type"]):
                data = change["data"]
                stated[data["group"]["externalId"], data["member"]["externalId"]] += step
        assert {pair for pair, count in stated.items() if count} == then.stated()


def check_the_past(hr, snapshots):
    for then in snapshots:
        for one in then.resources:
            answer = hr.admin.get(f"/api/resources/{one['id']}", query_string={"at": then.at})
            assert without_synced_at(answer.json) == one
        for (path, query), members in then.answers.items():
            assert listed(hr, path, at=then.at, **dict(query)) == members


def check_periods(hr, snapshots):
    ever = {group["id"]: group["externalId"] for then in snapshots for group in then.groups}
    for group_id, transitive in product(ever, (False, True)):
        path = f"/api/resources/{group_id}/members/periods"
        periods = listed(hr, path, transitive=transitive, pageSize=1000)
        for then in snapshots:
            lasting = [p["id"] for p in periods if p["since"] <= then.at < (p["until"] or "9")]
            namesakes = [id_ for id_ in ever if ever[id_] == ever[group_id]]
            members = [one for id_ in namesakes for one in then.members(id_, transitive)]
            due = [m["id"] for m in members if m["resourceType"] == "user" or not transitive]
            assert sorted(lasting) == sorted(due)
