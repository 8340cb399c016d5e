"""Awkward and bad records, as they come over HTTP."""

import hashlib
import json

import pytest

from app.core.paging import Paging
from app.runs.captures import captured_pages, captured_records
from tests.support.faulty_upstream import group, user


def listing(*records):
    return json.dumps({"success": True, "data": {"resources": records}}).encode()


def nested(levels):
    value = {}
    for _ in range(levels - 1):
        value = {"in": value}
    return value


@pytest.mark.parametrize("bad", ["\0", "\ud800"], ids=["NUL", "lone surrogate"])
def test_unstorable_text_is_replaced_but_rejects_an_id(mirror, upstream, bad):
    mended = {"externalId": "a", "displayName": f"A{bad}", "attributes": {f"k{bad}": [f"v{bad}"]}}
    upstream.reply(listing(mended, {"externalId": f"b{bad}"}))

    first, second = mirror.sync().stats, mirror.sync().stats

    assert (first["added"], first["rejected"], second["unchanged"]) == (1, 1, 1)
    stored = mirror.resource("user", "a")
    assert (stored.display_name, stored.attributes) == ("A\ufffd", {"k\ufffd": ["v\ufffd"]})


def test_of_two_with_one_id_the_last_wins(mirror, upstream):
    upstream.list_instead([user(1, n=1), user(2), user(1, n=2)])

    stats = mirror.sync().stats

    assert (stats["added"], stats["duplicates"], stats["totalUpstreamRecords"]) == (2, 1, 3)
    assert mirror.resource("user", "u-1").attributes == {"n": 2}


def test_long_and_odd_ids_and_names_are_stored_whole(mirror, upstream):
    noise = "".join(hashlib.sha256(bytes([n])).hexdigest() for n in range(80))
    odd_ids = [noise[:300], noise[:1000], "Ab", "ab", "a/b", "100%", "a:b", "*", "a b", " a", "é"]
    upstream.put("user", *({"externalId": id_, "displayName": noise[:5000]} for id_ in odd_ids))
    upstream.put("group", {"externalId": noise[-1000:], "attributes": {"members": odd_ids}})

    assert mirror.sync("group").stats["added"] == 1
    mirror.sync()

    assert mirror.live_ids() == set(odd_ids)
    assert mirror.resource("user", "ab").display_name == noise[:5000]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (None, "not an object"),
        ({"displayName": "No id"}, "externalId is missing"),
        ({"externalId": True}, "text or a whole number"),
        ({"externalId": "é" * 501}, "1,000 bytes"),
        ({"externalId": "u-1", "attributes": []}, "attributes must be an object"),
        ({"externalId": "u-1", "displayName": {}}, "displayName must be text"),
        ({"externalId": "u-1", "attributes": nested(64)}, "64 levels"),
        ({"externalId": "u-1", "attributes": nested(400)}, "64 levels"),
        ({"externalId": "u-1", "attributes": {"x": "x" * 2**24}}, "16 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_bad_record_costs_one_record(mirror, upstream, bad, reason):
    upstream.reply(listing(bad, user(2)))

    run = mirror.sync()

    assert (run.status, run.stats["rejected"], mirror.live_ids()) == ("success", 1, {"u-2"})
    assert reason in run.rejections[0]["message"]


def test_the_stored_version_of_a_rejected_record_does_not_go_stale(mirror, upstream):
    upstream.put("user", user(1, good=True), user(2))
    mirror.sync()
    upstream.put("user", user(1) | {"attributes": "broken"})

    run = mirror.sync()

    assert (run.stats["staled"], run.rejections[0]["externalId"]) == (0, "u-1")
    assert mirror.resource("user", "u-1").attributes == {"good": True}
    assert not upstream.requests_of("get")


def test_the_order_of_keys_and_members_means_nothing(mirror, upstream):
    upstream.put("group", group(1, members=["b", "a", 7], tags={"x": 1, "y": 2}))
    mirror.sync("group")
    upstream.put("group", group(1, tags={"y": 2, "x": 1}, members=["7", "a", "b"]))

    assert mirror.sync("group").stats["unchanged"] == 1


def test_the_hash_can_be_worked_out_from_what_is_stored(mirror, upstream):
    attributes = {"z": "é", "big": 2**70, "float": 1.5, "deep": nested(62)}
    upstream.reply(listing({"externalId": 42, "email": "a@example.com", "attributes": attributes}))
    mirror.sync()

    stored = mirror.resource("user", "42")

    fields = {
        "externalId": "42",
        "displayName": "a@example.com",
        "email": "a@example.com",
        "attributes": attributes,
    }
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    assert stored.sync_hash == hashlib.sha256(text.encode()).digest()
    assert stored.attributes == attributes


@pytest.mark.parametrize(
    ("mode", "numbers"), [("sample", [1, 3]), ("all", [1, 2, 3]), ("none", [])]
)
def test_pages_are_captured_as_configured_and_without_secrets(mirror, upstream, mode, numbers):
    upstream.put("user", user(1, echo=f"Bearer {upstream.token}"), *map(user, range(2, 6)), None)
    mirror.configure(pageSize=2, payloadCapture=mode)

    pages = captured_pages(mirror.sync().id, Paging()).items

    assert [page.number for page in pages] == numbers
    for page in pages[:1]:
        assert captured_records(page) == [user(1, echo="Bearer [secret]"), user(2)]
