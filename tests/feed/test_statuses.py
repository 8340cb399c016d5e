import random
from base64 import urlsafe_b64decode
from hashlib import blake2b

import pytest

from app.accounts.bearers import enter_as_bearer
from app.core.secrets import seal
from app.feed.aggregates import open_aggregate
from app.feed.entries import visible_positions
from app.mirror.log.erasure import Remains
from app.ops.reshaping.job import reshape
from tests.support.api_client import api_client, create_token
from tests.support.feed import Reader, error_of
from tests.support.sources import run_sql

STALE = (410, "sync_stale")


@pytest.fixture
def reader_for(app, workspace_id):
    def make(subject=None, limit=None, statuses=("invited",), **token):
        owned = {"ownerAttribute": "userId"} if subject else {}
        grants = [{"name": "hr.seat", "exceptStatus": statuses, **owned}]
        client = api_client(app, workspace_id, "feed", subject=subject, aggregates=grants, **token)
        return Reader(client, "hr.seat", limit)

    return make


def erase(admin, *external_ids):
    for external_id in external_ids:
        wanted = {"resourceType": "seat", "externalId": external_id, "suppress": False}
        assert admin.post("/api/connectors/hr/erase", json=wanted).status_code == 202


def exclude(admin, attribute):
    rules = {"attributeRules": {"exclude": [attribute]}}
    assert admin.put("/api/connectors/hr/sync-config/seat", json=rules).status_code == 200


def scrub(hr):
    with hr.app.app_context():
        reshape(str(hr.id), seconds=60)


def remains(hr):
    stored = run_sql(hr.app, "SELECT sealed_remains FROM resource_tombstone WHERE seq > 0")
    with hr.scope():
        return [Remains.opened(sealed) for (sealed,) in stored]


@pytest.mark.parametrize("token", [{}, {"subject": "ada"}, {"fields": ["displayName"]}], ids=str)
def test_a_record_comes_and_goes_with_its_status(hr, reader_for, token):
    hr.put("seat", "accepts", "waits", userId="ada", status="invited")
    hr.put("seat", "invited again", "deleted", userId="ada", status="active")
    reader = reader_for(**token)
    assert reader.catch_up() == [("upsert", "invited again"), ("upsert", "deleted")]

    hr.put("seat", "accepts", userId="ada", status="active")
    hr.put("seat", "invited again", "deleted", userId="ada", status="Invited")
    hr.delete("seat", "deleted")

    assert reader.catch_up() == [
        ("upsert", "accepts"),
        ("delete", "invited again"),
        ("delete", "deleted"),
    ]
    assert ("status" in reader.held["accepts"]["attributes"]) == ("fields" not in token)


@pytest.mark.parametrize("subject", [None, "ada"])
def test_an_invitation_is_never_named(admin, hr, reader_for, subject):
    names = ["changed", "handed over", "accepted by another", "deleted", "stale", "erased"]
    hr.put("seat", *names, userId="ada", status="invited")
    reader = reader_for(subject, statuses=["invited", "pending"])
    reader.catch_up()
    hr.put("seat", "new", "changed", "erased", userId="ada", status="PENDING")
    hr.put("seat", "handed over", userId="bob", status="invited")
    hr.put("seat", "accepted by another", userId="bob", status="active")
    hr.mark_stale("seat", "stale")
    hr.delete("seat", "deleted", "handed over")
    erase(admin, "erased", "deleted")

    assert reader.catch_up() == ([] if subject else [("upsert", "accepted by another")])


@pytest.mark.parametrize("is_erased", [False, True])
def test_only_a_text_is_a_status_in_any_letter_case(admin, hr, reader_for, is_erased):
    hidden = ["invited", "INVITED", " Invited\n", "ÜBERFÄLLIG", "7", "true", 'It\'s "%s"\\']
    seen = ["uninvited", "", None, 7, True, ["invited"], {"status": "invited"}]
    reader = reader_for(statuses=["Invited", "überfällig", "7", "true", 'it\'s "%s"\\'])
    records = {f"hidden {n}": {"status": value} for n, value in enumerate(hidden)}
    others = {f"seen {n}": {"status": value} for n, value in enumerate(seen)} | {"none": {}}
    hr.put_each("seat", records | others)
    assert reader.catch_up() == [("upsert", name) for name in others]

    hr.put("seat", *records, *others, status="invited")
    if is_erased:
        erase(admin, *records, *others)
    assert reader.catch_up() == [("delete", name) for name in others]


def test_a_cursor_belongs_to_a_set_of_statuses(hr, reader_for):
    hr.put("seat", "a")
    cursor = reader_for(statuses=["invited", "pending"]).page()["nextCursor"]

    same = reader_for(statuses=["PENDING", "invited", " pending"])
    assert same.request(cursor=cursor).status_code == 200
    for other in ({}, {"statuses": None}, {"statuses": ["invited", "pending"], "fields": ["id"]}):
        assert error_of(reader_for(**other).request(cursor=cursor)) == STALE
    unnarrowed = reader_for(statuses=None).page()["nextCursor"]
    assert error_of(same.request(cursor=unnarrowed)) == STALE


@pytest.mark.parametrize(
    ("token", "released"),
    [({}, b"[]"), ({"subject": "ada", "fields": ["email"]}, b'["userId","ada",["email"]]')],
)
def test_other_tokens_cursors_keep_their_released_digest(hr, reader_for, token, released):
    hr.put("seat", "a")
    cursor = reader_for(statuses=None, **token).page()["nextCursor"]

    assert urlsafe_b64decode(cursor + "==")[24:32] == blake2b(released, digest_size=8).digest()


def test_only_history_that_a_cursor_has_missed_is_needed(app, hr, reader_for):
    hr.put("seat", "member", "invitation", userId="ada", status="active")
    late, prompt = reader_for(), reader_for("ada")
    late.catch_up()
    hr.put("seat", "invitation", userId="ada", status="invited")
    prompt.catch_up()
    run_sql(app, "DELETE FROM resource_history")
    run_sql(app, "UPDATE collection SET history_purged_to = feed_position")
    hr.put("seat", "member", userId="bob", status="active")
    hr.put("seat", "invitation", userId="bob", status="invited")

    assert error_of(late.request()) == STALE
    assert prompt.catch_up() == [("delete", "member")]


def test_an_erasure_keeps_only_statuses_that_tokens_are_kept_from(admin, hr, reader_for):
    reader_for()
    for status in ("invited", "on sick leave"):
        hr.put("seat", "a", status=status)
    erase(admin, "a")
    assert [one.statuses for one in remains(hr)] == [{"invited": [(0, 2)]}]

    exclude(admin, "status")
    scrub(hr)
    assert [one.statuses for one in remains(hr)] == [{"invited": []}]


def test_remains_without_statuses_stop_only_a_cursor_that_needs_them(app, admin, hr, reader_for):
    hr.put("seat", "a", "b", "c", userId="ada")
    earlier, bob, ada = reader_for(), reader_for("bob"), reader_for("ada", statuses=None)
    for reader in (earlier, bob, ada):
        reader.catch_up()
    erase(admin, "a")
    with hr.scope():
        released = seal('{"external_id":"a","owners":{"userId":[["ada",0,4]]}}')
    run_sql(app, "UPDATE resource_tombstone SET sealed_remains = %(old)s", old=released)

    assert (ada.catch_up(), bob.catch_up()) == ([("delete", "a")], [])
    assert reader_for(limit=1).catch_up() == [("upsert", "b"), ("upsert", "c")]
    assert error_of(earlier.request()) == STALE


def test_rules_that_remove_the_status_end_cursors_at_once_and_reset_the_feed(admin, hr, reader_for):
    hr.put("seat", "member", status="active", cost=3)
    hr.put("seat", "withdrawn", status="invited")
    reader, unnarrowed = reader_for(), reader_for(statuses=None)
    reader.catch_up()
    unnarrowed.catch_up()
    exclude(admin, "cost")
    scrub(hr)
    assert reader.catch_up() == [("upsert", "member")]
    hr.delete("seat", "withdrawn")

    exclude(admin, "Status")
    assert error_of(reader.request()) == STALE
    scrub(hr)
    assert error_of(unnarrowed.request()) == STALE
    hr.put("seat", "invited since", status="invited")
    assert reader_for().catch_up() == []


def test_visible_positions_are_those_that_a_pull_gives(app, workspace_id, hr):
    grant = {"name": "hr.seat", "ownerAttribute": "userId", "exceptStatus": ["invited"]}
    secret = create_token(app, workspace_id, "feed", subject="ada", aggregates=[grant])

    def positions(among=None):
        with app.app_context():
            return visible_positions(open_aggregate(enter_as_bearer(secret), "hr.seat"), among)

    assert positions() == set()
    hr.put("seat", "live", "stale", userId="ada")
    hr.put("seat", "invitation", userId="ada", status="invited")
    hr.put("seat", "bobs", userId="bob")
    hr.mark_stale("seat", "stale")

    assert (positions(), positions([2, 3, 4, 5]), positions([])) == ({1, 5}, {5}, set())


@pytest.mark.parametrize("subject", [None, "ada"])
@pytest.mark.parametrize("seed", range(3))
def test_any_interleaving_ends_with_exactly_what_it_may_see(admin, hr, reader_for, seed, subject):
    chance = random.Random(seed)
    readers = [reader_for(subject, limit, ["invited", "pending"]) for limit in (1, 1, 2)]
    names = [f"s-{n}" for n in range(8)]
    statuses = ["active", "active", None, "invited", "INVITED", "pending"]
    ever_seen = set()

    def is_seen(attributes):
        is_own = subject in (None, attributes["userId"])
        return is_own and attributes["status"] in ("active", None)

    def attributes_at(step):
        owner = chance.choice(["ada", "ada", "bob"])
        return {"userId": owner, "status": chance.choice(statuses), "step": step}

    for step in range(60):
        touched, fate = chance.sample(names, chance.randint(1, 4)), chance.random()
        if fate < 0.1:
            erase(admin, touched[0])
        elif fate < 0.25:
            chance.choice([hr.delete, hr.mark_stale])("seat", *touched)
        else:
            hr.put_each("seat", {name: attributes_at(step) for name in touched})
        seen = {n: seat for n, seat in hr.mirrored("seat").items() if is_seen(seat["attributes"])}
        ever_seen |= {seat["id"] for seat in seen.values()}
        reader = chance.choice(readers)
        if chance.random() < 0.1:
            reader.cursor, reader.held, reader.changes = None, {}, []
        if any(reader.page()["complete"] for _ in range(chance.randint(1, 4))):
            assert reader.held == seen
        assert {c.get("entityId") or c["entity"]["id"] for c in reader.changes} <= ever_seen

    for reader in readers:
        reader.catch_up()
        assert reader.held == seen
        assert {c.get("entityId") or c["entity"]["id"] for c in reader.changes} <= ever_seen
