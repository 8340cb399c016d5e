from datetime import UTC, datetime, timedelta

import pytest

from app.collections.freshness import freshness_at

NOON = datetime(2026, 1, 5, 12, 0, 30, tzinfo=UTC)


def level_after(config, **delay):
    return freshness_at(NOON + timedelta(**delay), NOON, config, "scim").level


def test_each_threshold_passed_is_one_level_worse():
    minutes = [0, 15, 16, 60, 61, 24 * 60, 24 * 60 + 1]
    expected = ["fresh", "fresh", "warning", "warning", "outdated", "outdated", "critical"]
    assert [level_after(None, minutes=count) for count in minutes] == expected


def test_before_any_success_it_is_never():
    assert freshness_at(NOON, None, None, "scim").level == "never"


def test_a_spreadsheet_is_never_late_by_default():
    assert freshness_at(NOON + timedelta(days=99), NOON, None, "csv").level == "fresh"


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, ["fresh", "warning"]),
        ({"enabled": False}, ["outdated", "outdated"]),
        ({"stalenessThresholds": None}, ["fresh", "fresh"]),
        ({"stalenessThresholds": ["1m", "2M", "3m"]}, ["fresh", "critical"]),
    ],
)
def test_with_a_schedule_the_clock_starts_at_the_next_scheduled_time(mirror, fields, expected):
    config = mirror.configure(cronSchedule="0 */6 * * *", **fields)

    assert [level_after(config, hours=6, minutes=count) for count in (0, 20)] == expected


def test_a_failed_run_leaves_the_last_success_standing(mirror, upstream):
    mirror.sync()
    succeeded_at = mirror.status().freshness.last_success_at
    upstream.fail(401)
    mirror.sync()

    status = mirror.status()

    assert succeeded_at is not None
    assert (status.state, status.freshness.last_success_at) == ("error", succeeded_at)
