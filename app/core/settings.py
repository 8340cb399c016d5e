"""The deployment's settings, read from the environment once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from flask import current_app

from app.core.clock import parse_duration
from app.core.errors import Misconfigured


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = 0
    if not 0 < seconds < 1e8:
        raise ValueError("must be a number of seconds above zero")
    return seconds


def _seconds_or_zero(text: str) -> float:
    return 0 if text == "0" else _seconds(text)


def _lifetime(text: str) -> timedelta:
    if not (lifetime := parse_duration(text)):
        raise ValueError("must be at least 1s")
    return lifetime


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError("must be a whole number")
    return int(text)


def _positive_count(text: str) -> int:
    if _count(text) == 0:
        raise ValueError("must be at least 1")
    return int(text)


def _one_of(**choices: Any) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if text.lower() not in choices:
            raise ValueError(f"must be {' or '.join(choices)}")
        return choices[text.lower()]

    return parse


def _keys(text: str) -> tuple[str, ...]:
    """Separated by commas. The whole text counts too, since a key may hold a comma itself."""
    parts = [part.strip() for part in text.split(",") if part.strip()]
    return tuple(dict.fromkeys([*parts, text])) if parts else ()


@dataclass(frozen=True)
class Settings:
    database_url: str = field(repr=False)
    redis_url: str = field(repr=False)
    secret_key: str = field(repr=False)
    old_secret_keys: tuple[str, ...] = field(default=(), repr=False)
    lease_seconds: float = 60
    heartbeat_seconds: float = 15
    retry_seconds: float = 30
    delivery_retry_seconds: float = 5
    trigger_wait_seconds: float = 25
    webhook_wait_seconds: float = 0.8
    cache_ttl_seconds: float = 300
    upstream_timeout_seconds: float = 30
    client_timeout_seconds: float = 30
    watermark_overlap: timedelta = timedelta(minutes=5)
    feed_retention: timedelta = timedelta(days=180)
    payload_retention: timedelta = timedelta(days=30)
    run_retention: timedelta = timedelta(days=90)
    private_upstreams: bool = False
    sync_workers: int = 1
    database_connections: int = 4
    redis_prefix: str = ""
    redis_tls_verify: bool = True
    trusted_proxies: int = 0
    requests_per_minute: int = 60_000
    log_format: str = "json"
    query_timeout_seconds: float = 10
    license_lifetime: timedelta = timedelta(days=30)

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> "Settings":
        missing = [name for name in _REQUIRED if not environment.get(name)]
        if missing:
            raise Misconfigured(f"Set {' and '.join(missing)} in the environment.")
        values: dict[str, Any] = {name.lower(): environment[name] for name in _REQUIRED}
        for name, parse in _OPTIONAL.items():
            variable = f"SYNCSTEAD_{name.upper()}"
            if text := environment.get(variable, "").strip():
                try:
                    values[name] = parse(text)
                except ValueError as problem:
                    raise Misconfigured(f"{variable} {problem}; it is {text!r}.") from None
        return cls(**values)


_REQUIRED = ("DATABASE_URL", "REDIS_URL", "SECRET_KEY")
_OPTIONAL: dict[str, Callable[[str], Any]] = {
    "old_secret_keys": _keys,
    "lease_seconds": _seconds,
    "heartbeat_seconds": _seconds,
    "retry_seconds": _seconds_or_zero,
    "delivery_retry_seconds": _seconds,
    "trigger_wait_seconds": _seconds_or_zero,
    "webhook_wait_seconds": _seconds_or_zero,
    "cache_ttl_seconds": _seconds,
    "upstream_timeout_seconds": _seconds,
    "client_timeout_seconds": _seconds,
    "query_timeout_seconds": _seconds,
    "watermark_overlap": parse_duration,
    "feed_retention": parse_duration,
    "payload_retention": parse_duration,
    "run_retention": parse_duration,
    "license_lifetime": _lifetime,
    "private_upstreams": _one_of(allow=True, deny=False),
    "sync_workers": _positive_count,
    "database_connections": _positive_count,
    "redis_prefix": str,
    "redis_tls_verify": _one_of(true=True, false=False),
    "trusted_proxies": _count,
    "requests_per_minute": _positive_count,
    "log_format": _one_of(json="json", text="text"),
}


def current_settings() -> Settings:
    settings: Settings = current_app.config["SETTINGS"]
    return settings
