"""What a large upload holds while it is read, tried and stored, and who waits for it."""

import io
import random
import zlib
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import pytest
from sqlalchemy import event

from app.core import json_codec
from app.core.database import db
from app.ingest.uploads.files import turn_to_read
from tests.support.dashboard import logged_in
from tests.support.sources import Source, run_sql
from tests.support.spreadsheets import row_xml, written_workbook

MB = 1024 * 1024


@pytest.fixture
def hr(admin):
    return Source(admin, "hr", "csv")


def notes(count, length):
    return "id,note\n" + "".join(f"{n},{'x' * length}\n" for n in range(count))


def outbox_pages(app):
    pages = run_sql(app, "SELECT content FROM push_outbox ORDER BY number")
    return [zlib.decompress(content) for (content,) in pages]


@contextmanager
def statements_by_checkout(app):
    """What was run on a connection between its leaving the pool and its return."""
    with app.app_context():
        engine, checkouts = db.engine, []
    listeners = {
        "checkout": lambda *_: checkouts.append([]),
        "before_cursor_execute": lambda _c, _k, statement, *_: checkouts[-1].append(statement),
    }
    for name, listener in listeners.items():
        event.listen(engine, name, listener)
    yield checkouts
    for name, listener in listeners.items():
        event.remove(engine, name, listener)


def counts_of(words, checkouts):
    return [count for run in checkouts if (count := sum(words in one for one in run))]


def test_a_dry_run_gives_its_connection_back_after_each_page_and_finds_the_missing(hr):
    hr.finish(hr.upload(notes(4, 600_000)))

    with statements_by_checkout(hr.app) as checkouts:
        tried = hr.admin.post(f"{hr.path}/upload/user?dryRun=true", data=notes(3, 600_000))

    assert counts_of("sync_hash <> hash", checkouts) == [1, 1, 1]
    stats = hr.job(tried)["stats"]
    assert (stats["unchanged"], stats["staled"]) == (3, 1)


def test_a_draft_is_decrypted_without_a_connection(hr, app):
    visit = logged_in(app)
    content = f"id,note\n1,{random.Random(1).randbytes(MB + 1).hex()}\n".encode()
    fields = {"file": (io.BytesIO(content), "staff.csv"), "resource_type": "user"}
    draft = visit.post(f"/connectors/{hr.id}/upload", fields).location

    with statements_by_checkout(app) as checkouts:
        assert visit.get(draft).status_code == 200

    assert counts_of("SELECT upload_draft_chunk.content", checkouts) == [1, 1, 1]


def test_a_large_file_waits_for_another_without_a_connection_and_a_small_one_does_not(hr):
    large = notes(5, MB)
    with ThreadPoolExecutor() as threads, hr.app.app_context():
        with turn_to_read(io.BytesIO(large.encode()), whole=True):
            waiting = threads.submit(hr.upload, large)
            assert threads.submit(hr.upload, notes(1, 1)).result().status_code == 202
            assert not wait([waiting], timeout=1.5).done
            assert db.engine.pool.checkedout() == 0
        assert waiting.result().json["total"] == 5


def test_a_page_is_bounded_by_its_bytes_and_by_those_that_it_replaces(hr):
    accepted = hr.upload(notes(20, 200_000))
    assert [len(page) <= MB for page in outbox_pages(hr.app)] == [True] * 4
    hr.finish(accepted)

    accepted = hr.upload(notes(20, 1))

    assert [len(json_codec.loads(page)) for page in outbox_pages(hr.app)] == [10, 10]
    assert hr.finish(accepted)["stats"]["updated"] == 20


def test_a_row_too_large_for_a_record_is_bad_and_stays_out_of_the_outbox(hr):
    accepted = hr.upload("sep=,\n" + notes(1, 8 * MB) + "other,x\n")

    assert sum(map(len, outbox_pages(hr.app))) < 1000
    [error] = hr.finish(accepted)["errors"]
    assert (error["externalId"], "limit of 8 MB" in error["message"]) == ("0", True)
    assert hr.live() == {"other"}


def test_records_that_a_skim_overlooks_are_weighed_as_they_are_made(hr):
    cell = "<c t='s'><v>0</v></c>"
    rows = row_xml("id", "note") + row_xml("1", then=cell) * 1500

    answer = hr.upload(written_workbook(rows, [f"<t>{'x' * 30_000}</t>"]))

    assert (answer.status_code, "100 times the file's size" in answer.text) == (422, True)


def test_stray_cells_are_a_warning(hr):
    stray = '<c r="XFD2" t="inlineStr"><is><t>oops</t></is></c>'

    job = hr.finish(hr.upload(written_workbook(row_xml("id") + row_xml("1", then=stray))))

    [warning] = job["warnings"]
    assert (job["succeeded"], warning["code"]) == (1, "stray_cells")
    assert "XFD2" in warning["message"]
    assert [one["code"] for one in hr.status("user")["warnings"]] == ["stray_cells"]
    hr.finish(hr.upload("id\n1\n"))
    assert hr.status("user")["warnings"] == []
