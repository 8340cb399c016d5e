"""Redis only wakes workers and caches, so its being down is never a caller's problem."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flask import Flask, current_app
from redis import BlockingConnectionPool, Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from app.core.errors import Misconfigured
from app.core.settings import Settings, current_settings

log = logging.getLogger(__name__)

_POOL_SIZE = 3
_TIMEOUT_SECONDS = 2


def init_redis(app: Flask, settings: Settings) -> None:
    app.extensions["redis"] = connect_redis(settings)


def connect_redis(settings: Settings, read_timeout: float | None = _TIMEOUT_SECONDS) -> Redis:
    """A client with a pool of its own. A blocking reader passes a longer `read_timeout`."""
    options: dict[str, Any] = {}
    if settings.redis_url.startswith("rediss://") and not settings.redis_tls_verify:
        options = {"ssl_cert_reqs": "none", "ssl_check_hostname": False}
    try:
        pool = BlockingConnectionPool.from_url(
            settings.redis_url,
            max_connections=_POOL_SIZE,
            timeout=_TIMEOUT_SECONDS,
            socket_connect_timeout=_TIMEOUT_SECONDS,
            socket_timeout=read_timeout,
            # One retry replaces a connection that a restart of Redis has closed.
            retry=Retry(NoBackoff(), 1),
            **options,
        )
    except ValueError:
        raise Misconfigured("REDIS_URL must be a redis://, rediss:// or unix:// address.") from None
    return Redis(connection_pool=pool)


def redis_client() -> Redis:
    client: Redis = current_app.extensions["redis"]
    return client


def prefixed(name: str) -> str:
    """Keeps apart the queues and channels of deployments that share one Redis."""
    return current_settings().redis_prefix + name


@contextmanager
def tolerating_redis_outage(purpose: str) -> Iterator[None]:
    try:
        yield
    except RedisError as error:
        log.warning("Could not %s, because Redis is unavailable: %s", purpose, error)
