"""New entries of the search index do not stay pending, where every search must read them."""

import threading

from app.core.database import db, sql
from app.mirror.write.search_upkeep import CHANGES_PER_MERGE
from app.ops.heartbeat import beat
from tests.support.faulty_upstream import user


def take_pending_pages():
    for thread in threading.enumerate():
        if thread.name == "merge":
            thread.join()
    pages = sql("SELECT gin_clean_pending_list('resource_search_haystack_idx')").scalar()
    db.session.commit()
    return pages


def test_many_writes_start_a_merge_and_few_do_not(mirror):
    mirror.write("user", *map(user, range(CHANGES_PER_MERGE - 1)))
    assert take_pending_pages()

    mirror.write("user", user("last"))
    assert not take_pending_pages()


def test_the_heartbeat_merges_what_few_writes_leave(app, mirror):
    mirror.write("user", user(1))

    beat(app)

    assert not take_pending_pages()
