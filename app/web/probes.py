"""Asks whether the stores answer, on connections that no other request can occupy."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from threading import Lock, Thread

from flask import Flask, current_app
from redis import RedisError
from sqlalchemy import create_engine
from sqlalchemy.exc import SQLAlchemyError

from app.core.redis_store import connect_redis
from app.core.settings import Settings

_TIMEOUT_SECONDS = 2
# So that a question to a server that has vanished ends, and the next one connects anew.
_GIVING_UP = {
    "connect_timeout": _TIMEOUT_SECONDS,
    "tcp_user_timeout": 5000,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 2,
}


class _Probe:
    """One question at a time, in a thread. Whoever asks meanwhile shares its answer."""

    def __init__(self, question: Callable[[], object]) -> None:
        self._question, self._lock = question, Lock()
        self._answer: Future[bool] | None = None

    def ask(self) -> Future[bool]:
        with self._lock:
            if self._answer is None or self._answer.done():
                self._answer = Future()
                Thread(target=self._find_out, args=[self._answer], daemon=True).start()
            return self._answer

    def _find_out(self, answer: Future[bool]) -> None:
        is_up = False
        try:
            with suppress(SQLAlchemyError, RedisError):
                self._question()
                is_up = True
        finally:
            answer.set_result(is_up)


def init_probes(app: Flask, settings: Settings) -> None:
    """Nothing connects before the first probe, so only web processes do."""
    engine = create_engine(
        app.config["SQLALCHEMY_DATABASE_URI"],
        pool_size=1,
        max_overflow=0,
        pool_pre_ping=True,
        isolation_level="AUTOCOMMIT",
        connect_args={"prepare_threshold": None, **_GIVING_UP},
    )

    def ask_postgres() -> None:
        with engine.connect() as connection:
            connection.exec_driver_sql("SELECT 1")

    app.extensions["probes"] = {
        "PostgreSQL": _Probe(ask_postgres),
        "Redis": _Probe(connect_redis(settings).ping),
    }


def silent_stores() -> list[str]:
    probes: dict[str, _Probe] = current_app.extensions["probes"]
    answers = {name: probe.ask() for name, probe in probes.items()}
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    return [name for name, answer in answers.items() if not _is_up(answer, deadline)]


def _is_up(answer: Future[bool], deadline: float) -> bool:
    try:
        return answer.result(max(0, deadline - time.monotonic()))
    except TimeoutError:
        return False
