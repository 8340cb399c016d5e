"""How often, and for how long, one request is tried again."""

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import UpstreamError
from app.upstreams.http.transport import TimedOut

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
    def __init__(self, context: UpstreamContext) -> None:
        self._context = context
        self._pauses = iter(_PAUSES_AFTER_FAILURE)
        self._guessed_waits = iter(_GUESSED_WAITS)
        self._timeouts = 0
        self._waits: list[float] = []

    def pause_or_raise(self, failure: UpstreamError) -> None:
        if failure.permanent or not self._context.patient:
            raise failure
        if isinstance(failure, RateLimited):
            self._sit_out(failure)
            return
        self._timeouts += isinstance(failure, TimedOut)
        pause = next(self._pauses, None)
        if pause is None or self._timeouts == _MOST_TIMEOUTS:
            raise failure
        self._context.wait(pause, False)

    def _sit_out(self, limit: RateLimited) -> None:
        seconds = next(self._guessed_waits, None) if limit.seconds is None else limit.seconds
        if seconds is None or len(self._waits) == _MOST_WAITS:
            raise limit
        self._waits.append(max(seconds, _SHORTEST_WAIT_SECONDS))
        if sum(self._waits) > _MOST_SECONDS_WAITED:
            raise limit
        self._context.wait(self._waits[-1], True)
