"""A captured page has a limit, and equal ones are stored once."""

import json
import zlib

import pytest

from app.core.database import db, sql
from app.core.paging import Paging
from app.records.shaper import Shaper
from app.runs.captures import captured_pages, captured_records, delete_unused_contents
from app.runs.deleting import delete_connector
from app.runs.excerpts import MAX_CAPTURE_BYTES, excerpt_of
from app.runs.models import CapturedPage
from tests.support.cleanup import backdate, clean_up_now
from tests.support.faulty_upstream import user
from tests.support.mirrored import wait_until
from tests.support.runs import running, table_locked


def count(table):
    return sql(f"SELECT count(*) FROM {table}").scalar()


def shown(run):
    return [captured_records(page) for page in captured_pages(run.id, Paging()).items]


def test_an_unchanged_page_is_stored_once_and_each_run_keeps_it_for_its_own_time(
    app, mirror, upstream
):
    upstream.add_users(2)
    first, second = mirror.sync(), mirror.sync()
    upstream.put("user", user(2, desk=7))
    third = mirror.sync()
    assert (count("captured_page"), count("captured_content")) == (3, 2)

    backdate(CapturedPage.expires_at, CapturedPage.run_id == first.id, seconds=1)
    assert clean_up_now(app) == {"captured_pages": 1}
    assert (shown(first), shown(second)) == ([], [[user(1), user(2)]])

    backdate(CapturedPage.expires_at, CapturedPage.run_id == second.id, seconds=1)
    assert clean_up_now(app) == {"captured_pages": 1, "captured_contents": 1}
    assert shown(third) == [[user(1), user(2, desk=7)]]

    delete_connector(mirror.connector)
    assert count("captured_content") == 0


def test_the_clean_up_spares_a_content_that_a_run_is_just_taking_up(environment, mirror, upstream):
    upstream.add_users(1)
    mirror.sync()
    sql("DELETE FROM captured_page")
    db.session.commit()

    with (
        running(mirror) as start,
        table_locked(environment, "captured_page IN SHARE MODE") as waits,
    ):
        start()
        wait_until(waits)
        assert delete_unused_contents() == 0
        db.session.commit()

    assert (count("captured_page"), count("captured_content")) == (1, 1)


@pytest.mark.parametrize(
    "bulk",
    ["x" * 200_000, [[]] * 100_000, {f"k{n}": n for n in range(20_000)}, {"k" * 200_000: 1}],
    ids=["text", "list", "fields", "name"],
)
def test_a_record_that_is_shortened_can_still_be_found(bulk):
    excerpt = excerpt_of(
        [{"attributes": {"bulk": bulk}} | user(1) | {"more": bulk}], [], Shaper("user")
    )

    [kept] = json.loads(zlib.decompress(excerpt.compressed))
    assert (kept["externalId"], kept["email"]) == ("u-1", "user1@example.com")
    assert "[left out: " in json.dumps(kept)
    assert excerpt.size_bytes < 100_000
    assert excerpt.cut == {"first": 1, "later": [], "shortened": [0]}


def test_no_part_of_a_secret_outlasts_the_shortening():
    secret = "the-bearer-token"
    echoes = {str(gap): "x" * gap + secret + "x" * 9000 for gap in range(985, 1000)}

    excerpt = excerpt_of([user(1, short=secret, **echoes)], [], Shaper("user", secrets=[secret]))

    assert b"the-" not in zlib.decompress(excerpt.compressed)


def test_rejected_records_cannot_take_a_page_past_its_limit():
    records = [user(number, note="x" * 4500) for number in range(1000)]

    excerpt = excerpt_of(records, range(0, 1000, 2), Shaper("user"))

    assert excerpt.size_bytes == len(zlib.decompress(excerpt.compressed)) <= MAX_CAPTURE_BYTES
    assert len(excerpt.cut["later"]) == 100
