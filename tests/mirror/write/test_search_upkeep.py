"""New entries of the search index do not stay pending, where every search must read them."""

import threading

from app.core.database import db, sql
from app.mirror.write.search_upkeep import CHANGES_PER_MERGE
from app.ops.heartbeat import beat
from tests.support.faulty_upstream import user


def write_and_wait(mirror, *users):
    """Returns once any background work that the write started has ended."""
    earlier = set(threading.enumerate())
    mirror.write("user", *users)
    for thread in set(threading.enumerate()) - earlier:
        thread.join()


def take_pending_pages():
    pages = sql("SELECT gin_clean_pending_list('resource_search_haystack_idx')").scalar()
    db.session.commit()
    return pages


def test_many_writes_start_a_merge_and_few_do_not(mirror):
    write_and_wait(mirror, *map(user, range(CHANGES_PER_MERGE - 1)))
    assert take_pending_pages()

    write_and_wait(mirror, user("last"))
    assert not take_pending_pages()


def test_the_heartbeat_merges_what_few_writes_leave(app, mirror):
    mirror.write("user", user(1))

    beat(app)

    assert not take_pending_pages()
