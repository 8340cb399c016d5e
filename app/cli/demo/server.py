"""The demo's SCIM endpoint. It is read-only and holds nothing real, so it takes any token."""

import logging
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from flask import Flask, Response, abort, request
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

from app.cli.demo.directory import ScimResource, directory_at
from app.core import json_codec

BASE_PATH = "/syncstead-demo/scim/v2"
MAX_PAGE_SIZE = 1000
_MESSAGES = "urn:ietf:params:scim:api:messages:2.0"
_MODIFIED_FILTER = re.compile(r'meta\.lastModified (gt|ge) "([^"]+)"', re.IGNORECASE)

server = Flask(__name__)


@contextmanager
def serving(listener: socket.socket) -> Iterator[None]:
    """Serves from a thread of this process, and closes the socket at the end."""
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    host, port = listener.getsockname()
    with listener, make_server(host, port, server, threaded=True, fd=listener.fileno()) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            http.shutdown()


@server.get(f"{BASE_PATH}/ServiceProviderConfig")
def describe_service() -> Response:
    unsupported = ("patch", "bulk", "changePassword", "sort", "etag")
    return _answer(
        {
            "schemas": ["urn:ietf:params:scim:schemas:core:2.0:ServiceProviderConfig"],
            "filter": {"supported": True, "maxResults": MAX_PAGE_SIZE},
            "authenticationSchemes": [],
            **{feature: {"supported": False} for feature in unsupported},
        }
    )


@server.get(f"{BASE_PATH}/<any(Users, Groups):endpoint>")
def list_resources(endpoint: str) -> Response:
    matches = list(_resources(endpoint).values())
    if expression := request.args.get("filter"):
        matches = _filtered(matches, expression)
    start = max(request.args.get("startIndex", 1, type=int), 1)
    count = min(max(request.args.get("count", 100, type=int), 0), MAX_PAGE_SIZE)
    page = matches[start - 1 : start - 1 + count]
    return _answer(
        {
            "schemas": [f"{_MESSAGES}:ListResponse"],
            "totalResults": len(matches),
            "startIndex": min(start, len(matches) + 1),
            "itemsPerPage": len(page),
            "Resources": page,
        }
    )


@server.get(f"{BASE_PATH}/<any(Users, Groups):endpoint>/<resource_id>")
def fetch_resource(endpoint: str, resource_id: str) -> Response:
    return _answer(_resources(endpoint).get(resource_id) or abort(404, "Nothing has that id."))


@server.errorhandler(HTTPException)
def describe_error(error: HTTPException) -> Response:
    body = {"schemas": [f"{_MESSAGES}:Error"], "status": str(error.code)}
    if error.code == 400:
        body["scimType"] = "invalidFilter"
    return _answer({**body, "detail": error.description}, error.code)


def _resources(endpoint: str) -> dict[str, ScimResource]:
    directory = directory_at(int(time.time()) // 60)
    return directory.users if endpoint == "Users" else directory.groups


def _filtered(resources: list[ScimResource], expression: str) -> list[ScimResource]:
    match = _MODIFIED_FILTER.fullmatch(expression)
    if match is None:
        abort(400, "The only filter is meta.lastModified with gt or ge.")
    try:
        since = datetime.fromisoformat(match[2]).timestamp()
    except ValueError:
        abort(400, "The filter's time is not in ISO 8601 form.")
    is_later = since.__le__ if match[1].lower() == "ge" else since.__lt__
    return [
        resource
        for resource in resources
        if is_later(datetime.fromisoformat(resource["meta"]["lastModified"]).timestamp())
    ]


def _answer(body: ScimResource, status: int | None = 200) -> Response:
    return Response(json_codec.dumps(body), status, mimetype="application/scim+json")
