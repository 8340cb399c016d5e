"""An error as a page of its own, or as a sentence that the script shows after an htmx call."""

from flask import Response, render_template
from htmx_flask import request

from app.core.errors import SyncsteadError

_TITLES = {
    403: "You are not allowed to do this",
    404: "Not found",
    413: "That is too large",
    429: "Too many requests",
    500: "Something went wrong",
    502: "The upstream failed",
    503: "Syncstead is unavailable",
}
_OUTDATED_FORM = (
    "This page was opened before you logged in again or switched workspace, so nothing was "
    "changed. Reload it and try again."
)


def render_error(error: SyncsteadError) -> Response:
    message = _OUTDATED_FORM if error.code == "csrf_failed" else error.message
    if request.htmx:
        # htmx swaps a 422 in, taking it for a form with its errors.
        status = 400 if error.status == 422 else error.status
        return Response(message, status, mimetype="text/plain")
    title = _TITLES.get(error.status, "That did not work")
    page = render_template("error.html", status=error.status, title=title, message=message)
    return Response(page, error.status)
