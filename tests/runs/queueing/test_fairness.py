"""Workspaces take turns, and a long run gives its worker to one that is kept waiting."""

import math
from datetime import timedelta

import pytest
from sqlalchemy import update

from app.accounts.workspaces import create_workspace
from app.collections.models import Run
from app.core.database import db, maintenance_scope, workspace_scope
from app.runs.controls import request_preview
from app.runs.queue import turn_seconds
from tests.support.faulty_upstream import FaultyUpstream, group
from tests.support.mirrored import Mirrored, execute
from tests.support.runs import all_runs, outcomes, pages_asked, pages_stored
from tests.support.simulators.okta import OktaSimulator


@pytest.fixture
def small(in_workspace):
    with FaultyUpstream() as healthy:
        yield Mirrored("command", healthy.command_settings(), name="Small")


def queue_previews(upstream, workspace, count):
    db.session.rollback()
    with workspace_scope(create_workspace(workspace)):
        connector = Mirrored("command", upstream.command_settings()).connector
        for _ in range(count):
            request_preview(connector, "user")


def turn_after_a_while():
    with maintenance_scope():
        db.session.execute(update(Run).values(due_at=Run.due_at - timedelta(seconds=1)))
        seconds = turn_seconds()
        db.session.commit()
        return seconds


def slow_until(upstream, condition, **selectors):
    """Each request takes a while, until `condition`, a list, is given an item."""
    upstream.on_request(lambda _: condition or upstream.stopping.wait(0.5), **selectors)


def test_a_workspace_with_a_long_backlog_takes_turns_with_the_others(mirror, upstream):
    queue_previews(upstream, "greedy", 10)
    mirror.trigger("user")
    mirror.trigger("role")

    done = []
    for _ in range(4):
        db.session.rollback()
        assert execute(mirror.app)
        done.append(len(all_runs(status="success")))

    assert done == [0, 1, 1, 2]


def test_turns_grow_with_a_backlog_but_not_at_the_cost_of_a_workspace_without_one(mirror, upstream):
    assert turn_after_a_while() == math.inf
    queue_previews(upstream, "greedy", 25)
    assert turn_after_a_while() == 20

    mirror.trigger()

    assert turn_after_a_while() == 2


def test_a_long_run_lets_a_small_one_pass_and_asks_for_no_page_twice(
    mirror, upstream, small, processes
):
    upstream.add_users(40)
    slow_until(upstream, hurry := [])
    mirror.configure(pageSize=1)
    processes.worker()
    processes.wait_until(pages_stored)

    small.trigger()

    processes.wait_until(lambda: outcomes() == [("running", 1), ("success", 1)])
    hurry.append(True)
    processes.wait_until(lambda: outcomes() == [("success", 1)] * 2)
    assert pages_asked(upstream) == list(range(1, 41))


def test_a_slow_page_of_many_requests_gives_way_in_its_midst(small, processes):
    with OktaSimulator() as okta:
        okta.put("group", *(group(number, ["u-1"]) for number in range(100)))
        slow_until(okta, hurry := [], kind="members")
        Mirrored("okta", okta.token_settings()).trigger("group")
        processes.worker()
        processes.wait_until(lambda: okta.requests_of("members"))

        small.trigger()

        processes.wait_until(lambda: outcomes() == [("running", 1), ("success", 1)])
        hurry.append(True)
        processes.wait_until(lambda: outcomes() == [("success", 1)] * 2)
        assert len(okta.requests) == 101


def test_short_waits_give_way_too(mirror, upstream, small, processes):
    upstream.throttle(retry_after=4, times=None)
    mirror.trigger()
    processes.worker()
    processes.wait_until(lambda: upstream.requests)

    small.trigger()

    processes.wait_until(lambda: outcomes() == [("running", 1), ("success", 1)])


def test_a_run_that_gave_way_claims_no_short_turn_and_goes_behind_a_new_one(
    mirror, upstream, small
):
    upstream.throttle(retry_after=800)
    waiting = mirror.sync()
    db.session.execute(update(Run).values(gave_way=True, due_at=waiting.started_at))
    assert turn_after_a_while() == 20

    small.trigger()
    assert execute(mirror.app)

    assert outcomes() == [("running", 1), ("success", 1)]
