"""Limits on request rate and on failed logins, counted in Redis, or in memory while it is down."""

import math
import time
from collections.abc import Callable
from hashlib import sha256

from flask import Flask, current_app, request
from flask_limiter import Limiter, RateLimitExceeded
from limits import RateLimitItem, RateLimitItemPerMinute
from limits.storage import MemoryStorage
from limits.strategies import FixedWindowRateLimiter, RateLimiter
from redis import RedisError

from app.accounts import users
from app.core.errors import SyncsteadError
from app.core.settings import Settings, current_settings
from app.web.inputs import presented_token

_LOGINS_PER_ACCOUNT_AND_ADDRESS = RateLimitItemPerMinute(10, 5)
_LOGINS_PER_ACCOUNT = RateLimitItemPerMinute(50, 15)
_LOGINS_PER_ADDRESS = RateLimitItemPerMinute(100, 5)
PROBES = ("/healthz", "/readyz")


class TooManyRequests(SyncsteadError):
    status = 429
    code = "rate_limited"

    def __init__(self, cause: str, until: float) -> None:
        self.retry_after = max(1, math.ceil(until - time.time()))
        super().__init__(f"{cause} Try again in {self.retry_after} seconds.")


def init_throttling(app: Flask, settings: Settings) -> None:
    limiter = Limiter(
        _requester,
        application_limits=[f"{settings.requests_per_minute}/minute"],
        # The URI only selects the kind of storage. The pool has Redis's address.
        storage_uri="redis://",
        storage_options={
            "connection_pool": app.extensions["redis"].connection_pool,
            "key_prefix": f"{settings.redis_prefix}limits",
        },
        in_memory_fallback_enabled=True,
        # Only the first request that finds Redis down falls back. Concurrent ones pass uncounted.
        swallow_errors=True,
    )
    # A preflight costs nothing, and has no token: a whole office would share one allowance.
    limiter.request_filter(lambda: request.path in PROBES or request.method == "OPTIONS")
    limiter.init_app(app)
    app.extensions["throttling"] = limiter, FixedWindowRateLimiter(MemoryStorage())


def explain_breach(breach: RateLimitExceeded) -> TooManyRequests:
    limiter, _ = current_app.extensions["throttling"]
    try:
        until = limiter.current_limit.reset_at - 1
    except RedisError:
        until = time.time() + breach.limit.limit.get_expiry()
    return TooManyRequests(f"Too many requests: the limit is {breach.description}.", until)


def count_refused_token() -> None:
    """Counts it against the address. Otherwise each made-up token would get its own allowance."""
    limit = RateLimitItemPerMinute(current_settings().requests_per_minute)
    _counting(lambda counter: _spend(counter, limit, f"refused:{_address()}", "Too many requests."))


def authenticate_throttled(email: str, password: str) -> users.Account | None:
    """Raises TooManyRequests, even for the right password, after too many wrong ones."""
    cause = "Too many failed logins."
    # So that a new password starts a new count, whichever process has set it.
    account_key = f"login:{_digest(email.strip().lower())}:{users.login_epoch_of(email)}"
    address_key = f"login:{_address()}"
    own_limits = {
        f"{account_key}:{_address()}": _LOGINS_PER_ACCOUNT_AND_ADDRESS,
        account_key: _LOGINS_PER_ACCOUNT,
    }

    def admit(counter: RateLimiter) -> None:
        if not counter.test(_LOGINS_PER_ADDRESS, address_key):
            _spend(counter, _LOGINS_PER_ADDRESS, address_key, cause)
        # Counted before the check, so that concurrent guesses cannot all pass.
        for key, limit in own_limits.items():
            _spend(counter, limit, key, cause)

    def forgive(counter: RateLimiter) -> None:
        for key, limit in own_limits.items():
            counter.clear(limit, key)

    _counting(admit)
    account = users.authenticate(email, password)
    _counting(forgive if account else lambda counter: counter.hit(_LOGINS_PER_ADDRESS, address_key))
    return account


def _counting(count: Callable[[RateLimiter], object]) -> None:
    limiter, in_memory = current_app.extensions["throttling"]
    try:
        count(limiter.limiter)
    except RedisError:
        count(in_memory)


def _spend(counter: RateLimiter, limit: RateLimitItem, key: str, cause: str) -> None:
    if not counter.hit(limit, key):
        raise TooManyRequests(cause, counter.get_window_stats(limit, key).reset_time)


def _requester() -> str:
    secret = presented_token()
    return _digest(secret) if secret else _address()


def _address() -> str:
    return request.remote_addr or "local"


def _digest(text: str) -> str:
    return sha256(text.encode(errors="surrogatepass")).hexdigest()[:24]
