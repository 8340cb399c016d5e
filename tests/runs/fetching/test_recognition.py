"""A full pass does not read records whose text is as last time, and is none the worse for it."""

import json

import pytest

from app.collections.guard.holds import approve_hold
from app.connectors.store import ConnectorChanges, update_connector
from app.core.clock import now
from app.core.database import db, sql
from app.core.paging import Paging
from app.mirror.write.plan import Origin
from app.runs.captures import captured_pages, captured_records
from app.runs.deleting import delete_connector
from tests.support.faulty_upstream import user
from tests.support.mirrored import Mirrored, wait_until
from tests.support.runs import pages_stored, running
from tests.support.simulators.rest import RestSimulator
from tests.support.writing import write

ALL = {f"u-{number}" for number in range(1, 13)}


@pytest.fixture
def mirror(in_workspace, upstream):
    """Twelve users, synced once in pages of three."""
    upstream.add_users(12)
    mirrored = Mirrored("scim", upstream.scim_settings())
    mirrored.configure(pageSize=3, payloadCapture="none", removalGuard={"maxPercent": 100})
    assert mirrored.sync().stats["added"] == 12
    return mirrored


def read_by_a_sync(mirror):
    """With every stored hash spoilt, a record that is read at all is written again."""
    sql("UPDATE connector_resource SET sync_hash = ''")
    db.session.commit()
    run = mirror.sync()
    assert run.status == "success", run.error
    return set(sql("SELECT external_id FROM connector_resource WHERE sync_hash <> ''").scalars())


def noted_pages():
    return list(sql("SELECT number FROM page_digest ORDER BY 1").scalars())


def write_beside_the_runs(mirror, records=(), **departures):
    write(mirror.collection(), Origin("webhook", "event", now()), records, **departures)
    db.session.commit()


def test_only_changed_texts_are_read_and_the_rest_count_as_seen(mirror, upstream):
    upstream.put("user", user(5, desk=7))

    run = mirror.sync()

    counts = [run.stats[name] for name in ("updated", "unchanged", "totalUpstreamRecords")]
    assert (counts, run.stats["pagesProcessed"]) == ([1, 11, 12], 4)
    assert (mirror.live_ids(), mirror.resource("user", "u-5").attributes["desk"]) == (ALL, 7)
    assert read_by_a_sync(mirror) == set()


def test_users_are_recognised_after_moving_to_an_earlier_page(mirror, upstream):
    upstream.remove("user", "u-1", "u-2", "u-3", "u-4")

    assert read_by_a_sync(mirror) == set()
    assert mirror.stale_ids() == {"u-1", "u-2", "u-3", "u-4"}
    assert noted_pages() == [1, 2, 3]


@pytest.mark.parametrize(
    "meanwhile",
    [{"records": [user(5, desk=7)]}, {"stale_ids": ["u-5"]}, {"deleted_ids": ["u-5"]}],
    ids=["changed", "stale", "deleted"],
)
def test_the_same_text_undoes_what_another_writer_did_since(mirror, meanwhile):
    before = mirror.resource("user", "u-5").attributes
    write_beside_the_runs(mirror, **meanwhile)

    assert mirror.sync().stats["unchanged"] == 11
    assert (mirror.live_ids(), mirror.resource("user", "u-5").attributes) == (ALL, before)


@pytest.mark.parametrize(
    "meanwhile",
    [{"records": [user(5, desk=7)]}, {"stale_ids": ["u-5"]}, {"deleted_ids": ["u-5"]}],
    ids=["changed", "stale", "deleted"],
)
def test_the_same_text_undoes_an_older_event_that_lands_during_the_run(mirror, upstream, meanwhile):
    before = mirror.resource("user", "u-5").attributes
    origin, gate = Origin("webhook", "event", now()), upstream.hold(page=2)

    with running(mirror) as start:
        start()
        wait_until(lambda: gate.reached.is_set() and pages_stored() == 1)
        write(mirror.collection(), origin, **meanwhile)
        db.session.commit()
        gate.release()

    assert (mirror.live_ids(), mirror.resource("user", "u-5").attributes) == (ALL, before)
    assert read_by_a_sync(mirror) == set()


def test_users_are_recognised_through_a_long_listing_that_has_shifted(mirror, upstream):
    upstream.add_users(90)
    mirror.sync()
    upstream.remove("user", "u-1", "u-2")

    assert read_by_a_sync(mirror) == set()
    assert len(mirror.live_ids()) == 88


def test_a_recognised_page_that_is_sent_again_is_a_loop(mirror, upstream):
    upstream.repeat_first_page = True

    run = mirror.sync()

    assert (run.status, mirror.live_ids()) == ("error", ALL)


def test_held_users_that_are_listed_again_leave_the_hold(mirror, upstream):
    upstream.reply({"totalResults": 0, "Resources": []})
    upstream.fail(404, kind="get")
    assert mirror.sync().stats["held"] == 12
    upstream.heal()

    mirror.sync()

    assert approve_hold(mirror.collection()).removals == 0
    assert mirror.live_ids() == ALL


def test_new_filter_rules_judge_every_user_again(mirror, upstream):
    upstream.put("user", user(1) | {"email": "one@other.example"})
    mirror.sync()
    mirror.configure(filterRules={"emailDomains": ["example.com"]})

    for _ in range(2):
        assert mirror.sync().stats["filtered"] == 1
        assert mirror.stale_ids() == {"u-1"}


def test_new_settings_have_every_user_read_again(mirror):
    update_connector(mirror.connector, ConnectorChanges(settings={"paging": "index"}))

    assert read_by_a_sync(mirror) == ALL


def test_a_limit_on_records_counts_every_user(mirror):
    mirror.configure(filterRules={"maxRecords": 12})
    mirror.sync()

    assert read_by_a_sync(mirror) == ALL


def test_a_preview_notes_nothing(mirror, upstream):
    upstream.put("user", user(5, desk=7))

    assert mirror.preview().stats["updated"] == 1
    assert mirror.sync().stats["updated"] == 1


def test_a_captured_page_is_whole(mirror):
    mirror.configure(payloadCapture="sample")

    [page] = captured_pages(mirror.sync().id, Paging()).items

    assert [record["externalId"] for record in captured_records(page)] == ["u-1", "u-2", "u-3"]


def test_a_rejection_names_its_place_in_the_whole_page(mirror, upstream):
    upstream.put("user", user(6) | {"displayName": ["not", "text"]})

    for _ in range(2):
        run = mirror.sync()
        assert [(r["page"], r["index"], r["externalId"]) for r in run.rejections] == [(2, 2, "u-6")]
        assert (run.stats["unchanged"], mirror.live_ids()) == (11, ALL)


def test_a_long_page_is_judged_and_captured_as_one(mirror, upstream):
    mirror.configure(pageSize=70, payloadCapture="sample")
    upstream.add_users(140)
    upstream.put("user", user(135) | {"displayName": ["not", "text"]})

    run = mirror.sync()

    assert [(r["page"], r["index"], r["externalId"]) for r in run.rejections] == [(2, 64, "u-135")]
    pages = captured_pages(run.id, Paging()).items
    captured = [record["externalId"] for page in pages for record in captured_records(page)]
    assert captured == [f"u-{number}" for number in range(1, 141)]
    assert mirror.live_ids() == set(captured) - {"u-135"}


@pytest.mark.parametrize(
    ("page", "twin"),
    [(1, {"id": "u-1"}), (2, {"id": "u-1"}), (2, {"id": "other", "ID": "u-1"})],
    ids=["on its page", "on a later page", "under another spelling"],
)
def test_of_two_with_one_id_the_last_wins_every_time(mirror, upstream, page, twin):
    def add_twin(request, response):
        response.body["Resources"][-1] = twin | {"displayName": "The last"}

    upstream.script(add_twin, page=page)
    write_beside_the_runs(mirror, deleted_ids=["u-1"])

    for _ in range(3):
        assert mirror.sync().status == "success"
        assert mirror.resource("user", "u-1").display_name == "The last"


def test_no_digest_is_kept_of_a_text_with_a_password(mirror, upstream):
    upstream.put("user", user(5, password="open sesame"))
    mirror.sync()

    assert "password" not in mirror.resource("user", "u-5").attributes
    assert read_by_a_sync(mirror) == {"u-4", "u-5", "u-6"}


@pytest.mark.parametrize(
    "name", [b'"\xff"', b'"\\ud800"', b"NaN", b"1e999", b"[" * 2000 + b"]" * 2000]
)
def test_an_odd_page_fares_as_it_does_without_recognition(mirror, upstream, name):
    page = json.dumps({"totalResults": 1, "Resources": [{"id": "u-1", "displayName": "?"}]})

    def outcome(run):
        upstream.requests.clear()
        upstream.reply(page.encode().replace(b'"?"', name), times=1)
        ended = run()
        return ended.status, ended.rejections, ended.stats["updated"], len(upstream.requests_of())

    # A preview parses every page whole.
    assert outcome(mirror.preview) == outcome(mirror.sync)


@pytest.mark.parametrize("paging", ["link", "cursor", "next_url", "offset", "page"])
def test_rest_users_are_recognised_until_they_or_their_mapping_change(in_workspace, paging):
    with RestSimulator(paging) as api:
        api.tick = lambda: "1"
        api.add_users(12)
        mirror = Mirrored("rest", api.settings(omit=None))
        mirror.configure(pageSize=3, payloadCapture="none", removalGuard={"maxPercent": 100})
        assert mirror.sync().stats["added"] == 12
        assert read_by_a_sync(mirror) == set()

        api.put("user", user(5, desk=7))
        api.remove("user", "u-2")
        assert read_by_a_sync(mirror) == {"u-5"}
        assert mirror.resource("user", "u-5").attributes["desk"] == 7
        assert mirror.stale_ids() == {"u-2"}

        remapped = api.settings(omit=None, displayName="about.mail")
        update_connector(mirror.connector, ConnectorChanges(settings=remapped))
        assert read_by_a_sync(mirror) == ALL - {"u-2"}
        assert mirror.resource("user", "u-1").display_name == "user1@example.com"


def test_the_digests_go_with_their_connector(mirror):
    assert noted_pages() == [1, 2, 3, 4]

    delete_connector(mirror.connector)

    assert noted_pages() == []
