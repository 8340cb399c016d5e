"""Seeded, untidy records and conditions, on which all three must give one answer and one reason."""

import os
import random
import re
from itertools import product

import pytest

SEEDS = range(int(os.environ.get("POLICY_SEEDS", "2")))
PATHS = ["clinic", "clinic.north", "clinic.north.3", "clinic.northern", ""]
NUMBERS = [0, 1, -1, 7, 7.0, 0.5, -0.0, 2**53, 2**53 + 1, 2.0**53, 10**20, 1e20, 1e300]
IDS = ["nurse", "7", 7, 7.0, "north", "south", "😀", "ｚ", "", None, True, ["nurse"], "absent"]
SCALARS = [*PATHS, *NUMBERS, True, False, None, "ada", "nurse", "north", "7", "2026-01-05"]
KEYS = ["a", "b", "c", "0", "length", "constructor", "__proto__"]
CONTEXT = [
    "user.id",
    "user.role_ids",
    "user.org_unit_ids",
    "user.org_unit_paths",
    "user",
    "tenant_id",
]
COMPARISONS = ["==", "===", "!=", "!==", "<", "<=", ">", ">=", "in", "under"]


def value(chance, depth=2):
    shape = chance.random() if depth else 1
    if shape < 0.2:
        return [value(chance, depth - 1) for _ in range(chance.randint(0, 3))]
    if shape < 0.3:
        return {key: value(chance, depth - 1) for key in chance.sample(KEYS, chance.randint(0, 3))}
    return chance.choice(SCALARS)


def operand(chance):
    path = chance.choice([f"resource.{chance.choice(KEYS)}", f"ctx.{chance.choice(CONTEXT)}"])
    path += f".{chance.choice(KEYS)}" * (chance.random() < 0.2)
    return chance.choice(
        [
            {"var": path},
            {"var": [path, chance.choice(SCALARS)]},
            {"org_unit_path": [chance.choice(IDS)]},
            chance.sample(SCALARS, 2),
            chance.choice(SCALARS),
        ]
    )


def condition(chance, depth=2):
    shape = chance.random()
    if depth and shape < 0.35:
        name, count = chance.choice([("and", 2), ("or", 3), ("!", 1), ("if", 3), ("if", 2)])
        return {name: [condition(chance, depth - 1) for _ in range(count)]}
    if shape < 0.5:
        return {"!!": [operand(chance)]}
    if shape < 0.75:
        return {chance.choice(COMPARISONS): chance.sample(chance.choice([NUMBERS, PATHS]), 2)}
    return {chance.choice(COMPARISONS): [operand(chance), operand(chance)]}


def time_text(chance):
    """Mostly near one instant, in any ISO 8601 form, and sometimes damaged."""
    dates = ["2026-01-05", "20260105", "2026-W02-1", "2026W021", "2026-W02", "2026-01-04"]
    odd_dates = ["2026-02-29", "2024-02-29", "2026-W53-7", "2025-W53", "0026-01-05", "9999-W52-7"]
    clocks = [
        "",
        "T00",
        "T00:00",
        " 0000",
        "t00:00:00",
        "T000000,0000009",
        "T00:00:00.000001",
        "T24:00",
    ]
    offsets = ["", "", "Z", " Z", "+00", "-00:00", "+0100", " -01:00", "+00:00:01", "z"]
    clock = chance.choice(clocks)
    text = chance.choice(dates * 3 + odd_dates) + clock + (clock and chance.choice(offsets))
    if chance.random() < 0.3:
        at = chance.randrange(len(text))
        text = (
            text[:at]
            + chance.choice(["", *"0123456789-:+W.T \n٣"])
            + text[at + chance.randint(0, 1) :]
        )
    return text


def agreed(answers, asks):
    for ask, *given in zip(asks, *answers.values(), strict=True):
        assert given == [given[0]] * 3, (ask, list(answers))
    return answers["server"]


def kinds_of(decisions):
    return {re.sub(r"role \S+|: .*", "", decision["reason"]) for decision in decisions}


@pytest.mark.parametrize("seed", SEEDS)
def test_conditions(askers, seed):
    chance = random.Random(seed)
    conditions = [condition(chance) for _ in range(200)]
    conditions += [
        {chance.choice(["<", "<="]): [time_text(chance) for _ in "ab"]} for _ in range(100)
    ]
    asks = [
        {"resource": "case", "action": str(number), "condition": one}
        for number, one in enumerate(conditions)
    ]
    own = {"roleIds": ["nurse", *chance.sample(IDS, 2)], "orgUnitIds": chance.sample(IDS, 5)}
    askers.store(
        {
            "membership": {"m": {"userId": "ada", "status": "active", **own}},
            "role": {"nurse": {"permissions": asks}},
            "org_unit_tree": {
                id_: {"ltreePath": chance.choice(PATHS)} for id_ in ("north", "south", "7")
            },
        },
        stale={"org_unit_tree": ["south"]},
    )
    askers.take_token()
    asks = [ask | {"attributes": {key: value(chance) for key in KEYS}} for ask in asks]

    decisions = agreed(askers.decisions(asks), asks)

    assert len(kinds_of(decisions[:200])) == len(kinds_of(decisions[200:])) == 3


def membership(chance):
    statuses = [*["active"] * 20, "Active", "invited", "Suspended", None, ["active"]]
    return {
        "userId": chance.choice(["7", "7", 7, 7.0, "bo", None]),
        "status": chance.choice(statuses),
        "roleIds": chance.sample(IDS, 5),
    }


def profile(chance):
    return {
        "userId": chance.choice(["7", 7, "bo", None, None, ["7"]]),
        "status": chance.choice(
            [*["active"] * 10, "closed ", "SUSPENDED", "unclosed", "invited", 0]
        ),
        "settings": chance.choice([{"offlineEnabled": chance.choice([True, False, None])}, {}, []]),
    }


def role(chance):
    actions = chance.sample("abcd", 2)
    conditions = [None, None, {"==": [{"var": "ctx.user.role_ids.0"}, "7"]}, False]
    listed = [
        {"resource": "r", "action": a, "condition": chance.choice(conditions)} for a in actions
    ]
    return {"permissions": [*listed, chance.choice([None, "r:a", {"resource": "r", "action": 1}])]}


@pytest.mark.parametrize("seed", SEEDS)
def test_checks_as_the_records_change(askers, seed):
    chance = random.Random(seed)
    makers = {"membership": membership, "profile": profile, "role": role}
    ids = {
        "membership": ["m", "😀", "ｚ"],
        "profile": ["7", "bo", "clinic"],
        "role": ["nurse", "7", "😀", "ｚ"],
    }
    asks = [{"resource": "r", "action": action} for action in "abcd"]
    narrowings = [{}, {"ownerAttribute": "userId"}, {"exceptStatus": ["invited"]}]
    decisions = []
    for step in range(18):
        records = {k: {id_: makers[k](chance) for id_ in chance.sample(ids[k], 2)} for k in ids}
        askers.store(records, {k: [chance.choice(ids[k])] for k in ids if chance.random() < 0.3})
        if chance.random() < 0.3:
            askers.source.delete("profile", chance.choice(ids["profile"]))
        askers.source.succeeded_at(chance.choice(["now", "now", "yesterday"]))
        if step % 6 == 0:
            askers.take_token(
                "7", {kind: chance.choice(narrowings) for kind in ("membership", "profile")}
            )
        askers.pull()
        decisions += agreed(askers.decisions(asks), asks)

    assert len(kinds_of(decisions)) >= 3


@pytest.mark.parametrize("seed", SEEDS)
def test_memberships(askers, seed):
    chance = random.Random(seed)
    users, groups = ["a", "b", "c", "7", "8"], ["7", "8", "x", "y", "z"]
    everyone = sorted({*users, *groups, "absent"})
    said = [None, None, {"group": [7]}, {"others": "user"}, {"user": ["8"], "others": "group"}]

    def group():
        listed = {"members": chance.sample(everyone, 3), "memberTypes": chance.choice(said)}
        return listed if chance.random() < 0.8 else {}

    def user():
        return {"active": chance.choice([True, False, None]), "groups": chance.sample(groups, 2)}

    askers.store(
        {"user": {id_: user() for id_ in users}, "group": {id_: group() for id_ in groups}},
        stale={"user": chance.sample(users, 1), "group": chance.sample(groups, 1)},
    )
    askers.take_token()
    names = ("member", "group", "transitive", "includeInactive")
    questions = product([*users, "absent"], groups, (False, True), (False, True))
    asks = [dict(zip(names, question, strict=True)) for question in questions]

    assert set(agreed(askers.memberships(asks), asks)) == {True, False}
