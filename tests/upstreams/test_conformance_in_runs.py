"""Every pulled kind of upstream through the real engine, into PostgreSQL."""

import pytest

from tests.support.mirrored import Mirrored
from tests.support.scripted_upstream import group, user
from tests.support.subjects import PAGE_SIZE, SUBJECTS

ONE_OF_EACH_KIND = list({name.partition("-")[0]: name for name in reversed(SUBJECTS)}.values())


def outcome(run):
    assert run.status == "success", run.error
    assert run.warnings == []
    return {name: run.stats[name] for name in ("added", "updated", "unchanged", "staled")}


def counts(added=0, updated=0, unchanged=0, staled=0):
    return {"added": added, "updated": updated, "unchanged": unchanged, "staled": staled}


@pytest.mark.parametrize("subject", ONE_OF_EACH_KIND, indirect=True)
def test_only_a_complete_listing_makes_a_removed_user_stale(in_workspace, subject):
    ids = [subject.add_user(number) for number in range(25)]
    group_id = subject.add_group(1, ids[:2])
    mirror = Mirrored(subject.type_name, subject.settings)
    mirror.configure("user", pageSize=PAGE_SIZE)
    assert outcome(mirror.sync()) == counts(added=25)
    assert outcome(mirror.sync()) == counts(unchanged=25)
    assert outcome(mirror.sync("group")) == counts(added=1)
    assert outcome(mirror.sync("group")) == counts(unchanged=1)
    assert mirror.resource("group", group_id).attributes["members"] == sorted(ids[:2])

    subject.remove_user(ids[-1])
    assert outcome(mirror.sync()) == counts(unchanged=24, staled=1)

    subject.remove_user(ids[-2])
    subject.break_second_page(at_once=True)
    failed = mirror.sync()
    assert (failed.status, failed.stats["pagesProcessed"]) == ("error", 1)
    assert mirror.stale_ids() == {ids[-1]}


@pytest.fixture
def entra(in_workspace, graph):
    mirror = Mirrored("entra", graph.settings())
    mirror.configure("user", strategy="incremental")
    assert outcome(mirror.sync()) == counts(added=25)
    return mirror


def test_a_removal_in_a_delta_goes_stale_and_a_mass_removal_is_held(graph, entra):
    graph.remove("user", "u-1")
    graph.put("user", user(2, jobTitle="Chief"))
    run = entra.sync()
    assert (run.strategy, outcome(run)) == ("incremental", counts(updated=1, staled=1))
    graph.remove("user", *(f"u-{number}" for number in range(10, 25)))
    assert entra.sync().stats["held"] == 15
    assert entra.stale_ids() == {"u-1"}


def test_an_expired_delta_link_makes_one_full_run(graph, entra):
    graph.remove("user", "u-1")
    graph.expire_delta_links()
    run = entra.sync()
    assert (run.strategy, outcome(run)) == ("full", counts(unchanged=24, staled=1))
    assert "delta link has expired" in run.note
    assert entra.sync().strategy == "incremental"


def test_a_member_delta_revokes_a_membership(graph, entra):
    graph.put("group", group(1, ["u-1", "u-2"]))
    entra.configure("group", strategy="incremental")
    entra.sync("group")
    graph.put("group", group(1, ["u-2"]))
    assert entra.sync("group").strategy == "incremental"
    assert entra.resource("group", "g-1").attributes["members"] == ["u-2"]
