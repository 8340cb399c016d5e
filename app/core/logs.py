"""Log lines as JSON or as text, each carrying the request or run that it belongs to."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

from app.core import json_codec
from app.core.clock import iso

log_fields: ContextVar[Mapping[str, str] | None] = ContextVar("log_fields", default=None)

# These log whole URLs, or a line for every job, at INFO.
_TALKATIVE = ("alembic", "httpcore", "httpx", "rq", "rq_scheduler")


@contextmanager
def logging_with(**fields: str) -> Iterator[None]:
    token = log_fields.set({**(log_fields.get() or {}), **fields})
    try:
        yield
    finally:
        log_fields.reset(token)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": iso(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **(log_fields.get() or {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json_codec.dumps(line).decode()


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        fields = "".join(f" {name}={value}" for name, value in (log_fields.get() or {}).items())
        # Upstreams' text reaches messages, and must not forge a line or steer the terminal.
        message = "".join(c if c.isprintable() else " " for c in record.message)
        return f"{self.formatTime(record, '%H:%M:%S')} {record.levelname:<7} {message}{fields}"


def configure_logging(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if log_format == "json" else _TextFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.WARNING)
