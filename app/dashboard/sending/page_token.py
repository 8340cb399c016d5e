"""The CSRF token of a page, which also says for whom and for which workspace the page was made."""

import secrets
from dataclasses import dataclass
from uuid import UUID

from flask import current_app, request, session
from itsdangerous import BadData, URLSafeSerializer

_BROWSER = "browser"


@dataclass(frozen=True)
class PageOwner:
    """Both are None for a page that was opened without a login."""

    user_id: UUID | None = None
    workspace_id: UUID | None = None


def browser_id() -> str:
    """It outlasts logins, so that a tab which was left open can still log in and out."""
    if _BROWSER not in session:
        session[_BROWSER] = secrets.token_urlsafe(16)
    return str(session[_BROWSER])


def clear_session() -> None:
    kept = browser_id()
    session.clear()
    session[_BROWSER] = kept


def token_for(owner: PageOwner) -> str:
    ids = [id_.hex for id_ in (owner.user_id, owner.workspace_id) if id_]
    return _signer().dumps([browser_id(), *ids])


def sending_page() -> PageOwner | None:
    """Whose page sent this request. None unless it has a token that this browser was given."""
    token = request.form.get("csrf_token") or request.headers.get("X-CSRFToken", "")
    try:
        browser, *ids = _signer().loads(token)
    except BadData:
        return None
    return PageOwner(*map(UUID, ids)) if browser == session.get(_BROWSER) else None


def _signer() -> URLSafeSerializer:
    return URLSafeSerializer(current_app.config["SECRET_KEY"], salt="page")
