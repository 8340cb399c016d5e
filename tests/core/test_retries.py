from datetime import timedelta

import pytest

from app.core.clock import now
from app.core.retries import Backoff


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="30")
@pytest.mark.parametrize(
    ("backoff", "seconds_by_attempts"),
    [
        (Backoff(), {1: 30, 2: 60, 3: 120}),
        (Backoff(scale=0.1), {0: 3, 1: 3, 4: 24}),
        (Backoff(min_seconds=100, max_seconds=900), {1: 100, 4: 800, 5: 900, 5000: 900}),
    ],
)
def test_the_delay_doubles_within_its_limits(app, backoff, seconds_by_attempts):
    with app.app_context():
        for attempts, seconds in seconds_by_attempts.items():
            assert now() <= backoff.retry_at(attempts) - timedelta(seconds=seconds) <= now()


def test_it_gives_up_at_either_limit():
    day = timedelta(days=1)
    backoff = Backoff(max_attempts=3, max_age=day)
    assert not backoff.gives_up(2, day)
    assert backoff.gives_up(3)
    assert backoff.gives_up(1, 2 * day)
    assert not Backoff().gives_up(10**6, 1000 * day)
