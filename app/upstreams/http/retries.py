"""How often, and for how long, one request is tried again."""

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import UpstreamError
from app.upstreams.http.transport import TimedOut
from app.upstreams.journal import Tries

_PAUSES_AFTER_FAILURE = (0.5, 1.0, 2.0)
_MOST_TIMEOUTS = 2
# For a rate limit that names no wait. Together they outlast a per-minute quota.
_GUESSED_WAITS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
_MOST_WAITS = 20
_SHORTEST_WAIT_SECONDS = 0.1
_MOST_SECONDS_WAITED = 900


class RateLimited(UpstreamError):
    cause = "rate_limited"

    def __init__(self, message: str, seconds: float | None) -> None:
        super().__init__(message)
        self.seconds = seconds


class Retries:
    def __init__(self, context: UpstreamContext, tries: Tries) -> None:
        """Counts in `tries` before each wait, which may end the run's turn."""
        self._context = context
        self._tries = tries

    def pause_or_raise(self, failure: UpstreamError) -> None:
        if failure.permanent or not self._context.patient:
            raise failure
        if isinstance(failure, RateLimited):
            self._sit_out(failure)
            return
        tries = self._tries
        tries.timeouts += isinstance(failure, TimedOut)
        if tries.pauses >= len(_PAUSES_AFTER_FAILURE) or tries.timeouts >= _MOST_TIMEOUTS:
            raise failure
        tries.pauses += 1
        self._context.wait(_PAUSES_AFTER_FAILURE[tries.pauses - 1], False)

    def _sit_out(self, limit: RateLimited) -> None:
        tries, seconds = self._tries, limit.seconds
        if seconds is None and tries.guesses < len(_GUESSED_WAITS):
            seconds = _GUESSED_WAITS[tries.guesses]
            tries.guesses += 1
        if seconds is None or len(tries.waits) >= _MOST_WAITS:
            raise limit
        tries.waits.append(max(seconds, _SHORTEST_WAIT_SECONDS))
        if sum(tries.waits) > _MOST_SECONDS_WAITED:
            raise limit
        self._context.wait(tries.waits[-1], True)
