"""Which noted feed positions still name a resource."""

import random

import pytest

from app.core.database import sql
from app.runs.fetching.recognition import Digests
from tests.support.faulty_upstream import user
from tests.support.rows_read import resources_read
from tests.support.writing import Written


@pytest.fixture
def mirror(in_workspace):
    return Written("push", {})


def test_only_the_wanted_positions_that_are_still_held_are_current(mirror):
    mirror.write("user", *map(user, range(60)))
    mirror.write("user", *[user(number, desk=7) for number in range(0, 60, 7)])
    rows = sql("SELECT seq, external_id, serial FROM connector_resource")
    resources = {seq: (external_id, serial) for seq, external_id, serial in rows}
    digests, chance = Digests(mirror.collection().id, "any"), random.Random(1)

    for count in range(0, 120, 4):
        wanted = chance.choices(range(1, 80), k=count)

        assert digests.resources_at(wanted) == {
            position: resources[position] for position in wanted if position in resources
        }
        assert digests.are_current([*set(wanted)]) == (set(wanted) <= resources.keys())


def test_no_other_resource_is_read_in_a_collection_that_has_no_statistics_yet(mirror):
    mirror.write("device", *map(user, range(3000)))
    sql("ANALYZE connector_resource")
    mirror.write("user", *map(user, range(500)))
    digests = Digests(mirror.collection().id, "any")
    before = resources_read()

    assert digests.resources_at([3, 4, 5, 250, 499]).keys() == {3, 4, 5, 250, 499}

    assert resources_read() - before < 20
