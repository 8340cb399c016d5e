"""An error as a page of its own, or as a sentence that the script shows after an htmx call."""

from typing import Literal
from urllib.parse import urlsplit

from flask import Response, render_template
from htmx_flask import request
from werkzeug.exceptions import HTTPException

from app.core.errors import SyncsteadError, TooLarge, Unreadable
from app.dashboard.sending.page_token import sending_page
from app.dashboard.sending.resending import is_plain_form, packed_form, unpack_form
from app.web.inputs import MEGABYTE

_TITLES = {
    "already_sent": "That was done already",
    "outdated_page": "This page is out of date",
    403: "You are not allowed to do this",
    404: "Not found",
    413: "That is too large",
    429: "Too many requests",
    500: "Something went wrong",
    502: "The upstream failed",
    503: "Syncstead is unavailable",
}
_FOREIGN_FORM = (
    "This page is too old, or comes from another browser, so nothing was changed. Reload it and "
    "try again."
)
# The same form may well work a little later.
_PASSING = (429, 503)

Remedy = Literal["switch_back", "log_in"]


class OutdatedPage(Unreadable):
    """The page was made for another workspace or login than the browser now has."""

    code = "outdated_page"

    def __init__(self, message: str, remedy: Remedy | None = None) -> None:
        super().__init__(message)
        self.remedy = remedy


def render_error(error: SyncsteadError) -> Response:
    message, remedy = _message_of(error), getattr(error, "remedy", None)
    if request.htmx:
        # htmx swaps a 422 in, taking it for a form with its errors.
        status = 400 if error.status == 422 else error.status
        headers = {"Syncstead-Remedy": remedy} if remedy else {}
        return Response(message, status, headers, mimetype="text/plain")
    page = render_template(
        "error.html",
        status=error.status,
        title=_TITLES.get(error.code) or _TITLES.get(error.status, "That did not work"),
        message=message,
        remedy=remedy,
        refused_form=_form_to_send_again() if remedy or error.status in _PASSING else None,
        came_from=_page_of_the_form(),
    )
    return Response(page, error.status)


def _message_of(error: SyncsteadError) -> str:
    if isinstance(error, TooLarge):
        limit = (request.max_content_length or 0) // MEGABYTE
        return f"The form held more than its limit of about {limit} MB, so nothing was changed."
    return _FOREIGN_FORM if error.code == "csrf_failed" else error.message


def _form_to_send_again() -> str | None:
    """Never another site's form, nor one without a login: that holds only a password."""
    if not is_plain_form():
        return None
    try:
        # An outage may have ended the request before this was done.
        unpack_form()
        page = sending_page()
    except (HTTPException, Unreadable):
        return None
    return packed_form() if page and page.user_id else None


def _page_of_the_form() -> str | None:
    try:
        referrer = urlsplit(request.referrer or "")
    except ValueError:
        return None
    is_ours = referrer.netloc == request.host and referrer.scheme in ("http", "https")
    return referrer.geturl() if request.method == "POST" and is_ours else None
