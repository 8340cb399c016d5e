"""Scheduled runs: one for each time, whatever restarts, doubles up or changes the clock."""

from datetime import UTC, datetime, timedelta

import pytest
from rq.job import Job
from sqlalchemy import update

from app.accounts.workspaces import set_suspended
from app.collections.configs import find_config
from app.collections.cron import next_times
from app.collections.models import SyncConfig
from app.core.clock import now
from app.core.database import db
from app.core.errors import Invalid
from app.core.jobs import timer_instants
from app.core.redis_store import redis_client
from app.runs.controls import cancel_run
from app.runs.deleting import delete_connector
from app.runs.reconfiguring import delete_config
from app.runs.schedules import fire_due_schedules, restore_timers
from tests.support.mirrored import Mirrored
from tests.support.processes import QUICK
from tests.support.runs import all_runs, outcomes, stall_on_page_two

NO_HEARTBEAT = {"SYNCSTEAD_HEARTBEAT_SECONDS": "600"}


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def schedule(mirror, due_at, cron="@yearly", **fields):
    """Leaves it synced once, with its next run due at that time."""
    mirror.configure(cronSchedule=cron, **fields)
    mirror.sync()
    db.session.execute(
        update(SyncConfig).filter_by(connector_id=mirror.id).values(next_sync_at=due_at)
    )
    db.session.commit()


def next_sync_at(mirror):
    db.session.rollback()
    return find_config(mirror.id, "user").next_sync_at


def fired_times(mirror, start, hours):
    """Ticks twice in every tenth minute. Gives the times at which a run was queued."""
    fired = []
    for step in range(hours * 6):
        for seconds in (0, 30):
            at = start + timedelta(minutes=10 * step, seconds=seconds)
            fire_due_schedules(at)
            for run in all_runs(status="queued"):
                fired.append(f"{at:%H:%M}")
                cancel_run(run.id)
    return fired


def test_the_schedulers_job_comes_and_goes_with_the_config(mirror):
    job_id = f"cr-sync-{mirror.id}-user"

    def timer():
        assert Job.exists(job_id, redis_client()) == (job_id in timer_instants())
        return timer_instants().get(job_id)

    mirror.configure()
    assert timer() is None
    mirror.configure(cronSchedule="@yearly")
    assert timer() == datetime(now().year + 1, 1, 1, tzinfo=UTC)
    mirror.configure(cronSchedule="30 6 * * *", timezone="Asia/Kolkata")
    assert f"{timer():%H:%M}" == "01:00"
    for off, on in [({"enabled": False}, {"enabled": True}), ({"cronSchedule": None}, {})]:
        mirror.configure(**off)
        assert timer() is None
        mirror.configure(cronSchedule="@daily", **on)
        assert timer() is not None
    delete_config(mirror.connector, "user")
    assert timer() is None
    mirror.configure(cronSchedule="@daily")
    delete_connector(mirror.connector)
    assert timer() is None


@pytest.mark.environment(**QUICK)
def test_two_schedulers_and_a_restart_start_one_run_for_one_time(mirror, processes):
    schedule(mirror, now() + timedelta(days=1))
    first = processes.scheduler()
    processes.scheduler()
    processes.worker("short")
    processes.worker()
    processes.wait_until_ready()

    soon = (now() + timedelta(seconds=2)).replace(microsecond=0)
    db.session.execute(update(SyncConfig).values(next_sync_at=soon))
    db.session.commit()
    processes.wait_until(lambda: all_runs(trigger="schedule", status="success"))
    first.kill()
    restarted = processes.scheduler()
    processes.wait_until_ready()
    assert restarted.stop() == 0

    [run] = all_runs(trigger="schedule")
    assert run.queued_at >= soon
    assert timer_instants()[f"cr-sync-{mirror.id}-user"] == next_sync_at(mirror) > now()


@pytest.mark.environment(**NO_HEARTBEAT)
def test_a_timer_fires_on_the_short_queue_while_a_long_sync_holds_the_other(
    mirror, upstream, processes
):
    other = Mirrored("command", upstream.command_settings(), name="Other")
    schedule(other, now() + timedelta(days=1))
    processes.scheduler()
    processes.worker("short")
    stall_on_page_two(mirror, upstream, processes)
    processes.wait_until_ready()

    due = update(SyncConfig).filter_by(connector_id=other.id)
    db.session.execute(due.values(next_sync_at=now() + timedelta(seconds=1)))
    db.session.commit()
    restore_timers()

    processes.wait_until(lambda: all_runs(trigger="schedule"))
    assert outcomes(connector_id=mirror.id) == [("running", 1)]


def test_many_missed_times_give_one_catch_up_run(mirror, processes):
    schedule(mirror, now() - timedelta(days=5 * 366))

    processes.scheduler()
    processes.worker()

    processes.wait_until(lambda: all_runs(trigger="schedule", status="success"))
    assert len(all_runs(trigger="schedule")) == 1
    assert next_sync_at(mirror) == datetime(now().year + 1, 1, 1, tzinfo=UTC)


def test_one_broken_schedule_does_not_stop_the_others(mirror, upstream):
    mirrors = [mirror, *(Mirrored("command", upstream.command_settings(), n) for n in "AB")]
    for each in mirrors:
        schedule(each, now())
    for broken in sorted(each.id for each in mirrors)[:2]:
        # As when an upgrade of the system drops a zone's old name.
        dropped = update(SyncConfig).filter_by(connector_id=broken).values(timezone="Gone/Away")
        db.session.execute(dropped)
    db.session.commit()

    fire_due_schedules(now())

    assert [run.connector_id for run in all_runs(trigger="schedule")] == [
        max(each.id for each in mirrors)
    ]


@pytest.mark.parametrize(
    ("cron", "day", "first_due", "expected"),
    [
        # Paris skips from 02:00 to 03:00 at 01:00 UTC on this day.
        ("30 2 * * *", "2027-03-28", "01:00", ["01:00"]),
        ("0 * * * *", "2027-03-28", "00:00", ["00:00", "01:00", "02:00"]),
        # And goes back from 03:00 to 02:00 at 01:00 UTC on this one.
        ("30 2 * * *", "2027-10-31", "00:30", ["00:30"]),
        ("*/30 * * * *", "2027-10-31", "00:00", [f"0{h}:{m}0" for h in "012" for m in "03"]),
    ],
)
def test_a_clock_change_neither_skips_nor_doubles_a_run(mirror, cron, day, first_due, expected):
    midnight = utc(day)
    [first] = next_times(cron, "Europe/Paris", midnight - timedelta(seconds=1), 1)
    assert first.astimezone(UTC) == utc(f"{day} {first_due}")
    schedule(mirror, first, cron, timezone="Europe/Paris")

    assert fired_times(mirror, midnight, hours=3) == expected


def test_a_catch_up_in_the_repeated_hour_is_not_followed_by_a_second_run(mirror):
    schedule(mirror, utc("2027-10-31 00:30"), "30 2 * * *", timezone="Europe/Paris")

    assert fired_times(mirror, utc("2027-10-31 01:10"), hours=1) == ["01:10"]
    assert next_sync_at(mirror) == utc("2027-11-01 01:30")


def test_a_system_clock_that_is_set_back_does_not_repeat_a_run(mirror):
    schedule(mirror, utc("2027-01-05 10:00"), "0 * * * *")
    assert fired_times(mirror, utc("2027-01-05 10:00"), hours=1) == ["10:00"]

    assert fired_times(mirror, utc("2027-01-05 09:30"), hours=2) == ["11:00"]


def test_a_day_of_the_month_and_a_weekday_fire_on_either():
    times = next_times("0 0 13 * 5", "UTC", utc("2027-01-01 12:00"), 4)

    assert [time.day for time in times] == [8, 13, 15, 22]


def test_a_schedule_that_never_fires_is_refused_and_daily_is_accepted(mirror):
    with pytest.raises(Invalid, match=r"cronSchedule: .*fires"):
        mirror.configure(cronSchedule="0 0 31 2 *")

    due_at = mirror.configure(cronSchedule="@daily").next_sync_at

    assert f"{due_at.astimezone(UTC):%H:%M}" == "00:00"
    assert due_at - now() <= timedelta(days=1)


@pytest.mark.parametrize(
    ("at", "strategy"),
    [("02:00", "incremental"), ("03:00", "full"), ("05:10", "full")],
)
def test_the_full_schedule_makes_a_run_full_even_when_it_was_missed(mirror, at, strategy):
    fields = {"strategy": "incremental", "fullCronSchedule": "0 3 * * *"}
    schedule(mirror, utc("2027-01-05 02:00"), "0 * * * *", **fields)

    fire_due_schedules(utc(f"2027-01-05 {at}"))

    assert [run.strategy for run in all_runs(trigger="schedule")] == [strategy]


@pytest.mark.parametrize(("hours_later", "strategy"), [(23, "incremental"), (25, "full")])
def test_without_a_full_schedule_a_run_is_full_once_a_day(mirror, hours_later, strategy):
    schedule(mirror, now(), "0 * * * *", strategy="incremental")

    fire_due_schedules(now() + timedelta(hours=hours_later))

    assert [run.strategy for run in all_runs(trigger="schedule")] == [strategy]


def test_a_suspended_workspaces_schedule_moves_on_without_a_run(mirror):
    schedule(mirror, now())
    set_suspended("default", True)

    fire_due_schedules(now())

    assert all_runs(trigger="schedule") == []
    assert next_sync_at(mirror) > now()
