"""Gives each request an id, which its log lines and its response carry."""

import logging
import re
import secrets
import time

from flask import Flask, Response, g, request

from app.core.logs import log_fields
from app.core.settings import current_settings

log = logging.getLogger(__name__)

_HEADER = "X-Request-Id"
_USABLE_ID = re.compile(r"[A-Za-z0-9_.+/=-]{8,200}")


def init_request_log(app: Flask) -> None:
    app.before_request(_begin)
    app.after_request(_end)
    app.teardown_request(_forget)


def _begin() -> None:
    given = request.headers.get(_HEADER, "")
    g.request_id = given if _USABLE_ID.fullmatch(given) else secrets.token_hex(8)
    g.request_began = time.monotonic()
    log_fields.set({"request_id": g.request_id})


def _end(response: Response) -> Response:
    response.headers[_HEADER] = g.request_id
    routine = request.method in ("GET", "HEAD") and response.status_code < 400
    # Text logs go to a person's terminal, where a line for each request would bury the rest.
    if not routine and current_settings().log_format == "json":
        elapsed_ms = 1000 * (time.monotonic() - g.request_began)
        # Logs the URL rule, because the path can hold people's ids.
        rule = request.url_rule or "(no route)"
        log.info("%s %s %d in %.0f ms", request.method, rule, response.status_code, elapsed_ms)
    return response


def _forget(error: BaseException | None) -> None:
    log_fields.set(None)
