"""Opens the feed, and the browser replica's files, to pages of any origin.

That is safe because no cookie counts there: a page can do only what its own token allows.
"""

from flask import Flask, Response, request

from app.web.inputs import IGNORED_HEADER

_FEED, _REPLICA_FILES = "/sync/v1/", "/static/replica/"
_OF_THE_FEED = {"Access-Control-Expose-Headers": f"ETag, Retry-After, {IGNORED_HEADER}"}
_OF_A_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    # The wildcard leaves out Authorization.
    "Access-Control-Allow-Headers": "Authorization, Content-Type, If-None-Match, *",
    "Access-Control-Max-Age": "86400",
}
# A browser uses the files that it has and asks for newer ones meanwhile, so they load offline.
_KEPT_FOR_A_YEAR = "public, max-age=0, stale-while-revalidate=31536000"


def init_cross_origin(app: Flask) -> None:
    app.after_request(_add_headers)


def _add_headers(response: Response) -> Response:
    """Also to errors: a replica that could not read a 401 would not wipe itself."""
    if request.path.startswith((_FEED, _REPLICA_FILES)):
        response.headers["Access-Control-Allow-Origin"] = "*"
    if request.path.startswith(_FEED):
        response.headers.update(_OF_A_PREFLIGHT if request.method == "OPTIONS" else _OF_THE_FEED)
    elif request.path.startswith(_REPLICA_FILES) and response.status_code in (200, 304):
        response.headers["Cache-Control"] = _KEPT_FOR_A_YEAR
    return response
