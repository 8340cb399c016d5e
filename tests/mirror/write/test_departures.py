"""Finding a collection's flagged or stale resources does not read its others."""

import pytest

from app.core.clock import now
from app.core.database import db, sql
from app.mirror.models import HELD, LEAVING, UNSEEN
from app.mirror.write.departures import (
    change_some_flags,
    held_counts,
    purge_some,
    stale_some_flagged,
)
from app.mirror.write.plan import Origin
from tests.support.faulty_upstream import user
from tests.support.rows_read import resources_read


def origin():
    return Origin("cleanup", None, now())


@pytest.mark.parametrize(
    ("flag", "count"),
    [
        (LEAVING, lambda id_: change_some_flags(id_, LEAVING, UNSEEN)),
        (LEAVING, lambda id_: stale_some_flagged(id_, LEAVING, origin())),
        (HELD, lambda id_: held_counts([id_])[id_]),
        (HELD, lambda id_: purge_some(id_, now(), origin())),
    ],
    ids=["change_some_flags", "stale_some_flagged", "held_counts", "purge_some"],
)
def test_also_in_a_collection_that_has_no_statistics_yet(mirror, flag, count):
    mirror.write("device", *map(user, range(3000)))
    sql("ANALYZE connector_resource")
    mirror.write("user", *map(user, range(500)))
    mirror.write("user", stale_ids=["u-2"])
    sql("UPDATE connector_resource SET absence = %(a)s WHERE external_id = 'u-1'", {"a": flag})
    db.session.commit()
    collection_id = mirror.collection().id
    before = resources_read()

    assert count(collection_id) == 1

    assert resources_read() - before < 20
