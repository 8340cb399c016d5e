import random

import pytest

from tests.support.api_client import api_client
from tests.support.feed import Reader, error_of


@pytest.fixture
def reader_for(app, workspace_id):
    def make(subject, limit=None, attribute="userId"):
        grants = [{"name": "hr.badge", "ownerAttribute": attribute}]
        client = api_client(app, workspace_id, "feed", subject=subject, aggregates=grants)
        return Reader(client, "hr.badge", limit)

    return make


def test_a_subject_sees_its_own_and_gets_a_delete_when_one_stops_matching(hr, reader_for):
    hr.put("badge", "given", "cleared", "deleted", "kept", userId="ada")
    hr.put("badge", "bobs", "bobs deleted", userId="bob", note="ada")
    ada = reader_for("ada")
    ada.catch_up()
    hr.put("badge", "given", userId="bob")
    hr.put("badge", "cleared")
    hr.delete("badge", "deleted", "bobs deleted")
    hr.put("badge", "bobs", userId="cy", note="not ada")

    assert ada.catch_up() == [("delete", "given"), ("delete", "cleared"), ("delete", "deleted")]
    assert list(ada.held) == ["kept"]
    hr.delete("badge", "given")
    assert ada.catch_up() == []


def test_a_record_that_changes_owner_twice_between_pages_is_still_deleted(hr, reader_for):
    hr.put("badge", "moving", userId="ada")
    ada = reader_for("ada", limit=1)
    ada.catch_up()
    hr.put("badge", "first", userId="ada")
    hr.put("badge", "moving", userId="bob")
    hr.put("badge", "second", "third", userId="ada")
    ada.page()
    hr.put("badge", "moving", userId="cy")
    ada.catch_up()

    assert sorted(ada.held) == ["first", "second", "third"]


def test_a_record_that_only_passed_through_between_pulls_is_never_named(hr, reader_for):
    hr.put("badge", "passing", userId="bob")
    ada = reader_for("ada", limit=1)
    ada.catch_up()
    hr.put("badge", "passing", "made", userId="ada")
    hr.put("badge", "first", "second", userId="ada")
    hr.put("badge", "passing", "made", userId="bob")

    for reader in (ada, reader_for("ada", limit=1)):
        assert reader.catch_up() == [("upsert", "first"), ("upsert", "second")]


@pytest.mark.parametrize(
    ("subject", "own", "others"),
    [
        ("7", ["7", 7, 7.0], [["7"], 70, "07", "7.0", 7.5, {"7": 7}, None]),
        ("7.0", ["7.0", 7.0], [7, "7"]),
        ("true", ["true"], [True, "TRUE"]),
        ('é"\\%s', ['é"\\%s'], ["é", "s"]),
        ("名", ["名"], ["名前"]),
    ],
)
def test_only_the_very_text_or_number_matches(hr, reader_for, subject, own, others):
    attribute = "owner's.id"
    values = {f"own {n}": value for n, value in enumerate(own)}
    values |= {f"other {n}": value for n, value in enumerate(others)}
    hr.put_each("badge", {name: {attribute: value} for name, value in values.items()})
    reader = reader_for(subject, attribute=attribute)
    reader.catch_up()
    assert list(reader.held) == list(values)[: len(own)]

    hr.put("badge", *values, **{attribute: 2**70})
    assert reader.catch_up() == [("delete", name) for name in list(values)[: len(own)]]


def test_an_erased_record_leaves_every_subject_that_its_number_matched(admin, hr, reader_for):
    hr.put("badge", "a", userId=7.0)
    readers = [reader_for(subject) for subject in ("7", "7.0")]
    for reader in readers:
        reader.catch_up()

    admin.post("/api/connectors/hr/erase", json={"resourceType": "badge", "externalId": "a"})

    assert [reader.catch_up() for reader in readers] == [[("delete", "a")]] * 2


def test_a_cursor_does_not_carry_over_to_a_token_that_sees_other_records(hr, reader_for):
    hr.put("badge", "a", userId="ada")
    cursor = reader_for("ada").page()["nextCursor"]

    assert reader_for("ada").request(cursor=cursor).status_code == 200
    assert error_of(reader_for("bob").request(cursor=cursor)) == (410, "sync_stale")


@pytest.mark.parametrize("seed", range(3))
def test_any_interleaving_ends_with_exactly_the_subjects_records(hr, reader_for, seed):
    chance = random.Random(seed)
    readers = [reader_for("ada", limit) for limit in (1, 1, 2)]
    names = [f"b-{n}" for n in range(8)]
    ever_adas = set()
    for step in range(60):
        touched = chance.sample(names, chance.randint(1, 4))
        if chance.random() < 0.15:
            chance.choice([hr.delete, hr.mark_stale])("badge", *touched)
        else:
            owners = {name: chance.choice(["ada", "ada", "bob", "cy"]) for name in touched}
            hr.put_each("badge", {n: {"userId": o, "step": step} for n, o in owners.items()})
        mirrored = hr.mirrored("badge").items()
        adas = {name: badge for name, badge in mirrored if badge["attributes"]["userId"] == "ada"}
        ever_adas |= {badge["id"] for badge in adas.values()}
        reader = chance.choice(readers)
        if chance.random() < 0.1:
            reader.cursor, reader.held, reader.changes = None, {}, []
        if any(reader.page()["complete"] for _ in range(chance.randint(1, 4))):
            assert reader.held == adas

    for reader in readers:
        reader.catch_up()
        assert reader.held == adas
        assert {c.get("entityId") or c["entity"]["id"] for c in reader.changes} <= ever_adas
