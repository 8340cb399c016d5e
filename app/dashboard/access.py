"""Who is visiting, in which workspace, and what their role lets them do there."""

import re
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar
from urllib.parse import urlsplit

from flask import Blueprint, Flask, Response, current_app, g, redirect, session, url_for
from flask.typing import ResponseReturnValue
from flask_login import LoginManager, UserMixin, current_user, login_user
from flask_wtf import CSRFProtect
from htmx_flask import make_response, request

from app.accounts.permissions import ROLES, role_allows
from app.accounts.users import Account, JoinedWorkspace, account_for_login
from app.core.database import Scope, enter_scope, release_connection
from app.core.errors import Forbidden

ViewT = TypeVar("ViewT", bound=Callable[..., Any])

_LOGIN_LIFETIME = timedelta(days=14)
# Browsers read a second slash or a backslash as the start of a host, and skip control characters.
_LOCAL_PATH = re.compile(r"/(?!/)[^\\\x00-\x1f\x7f]*")


class Visitor(UserMixin):  # type: ignore[misc]
    def __init__(self, account: Account) -> None:
        self.account = account

    def get_id(self) -> str:
        return self.account.login_id

    @property
    def workspace(self) -> JoinedWorkspace:
        """The workspace that the visitor last switched to, or else the first that they joined."""
        joined = self.account.workspaces
        chosen = session.get("workspace")
        return next((one for one in joined if str(one.id) == chosen), joined[0])


def requires(scope: str | None) -> Callable[[ViewT], ViewT]:
    """Every view needs this decorator, which `_admit` enforces. None means no login is needed."""

    def mark(view: ViewT) -> ViewT:
        vars(view)["required_scope"] = scope
        return view

    return mark


def visitor() -> Visitor:
    admitted: Visitor = g.visitor
    return admitted


def may(scope: str) -> bool:
    return role_allows(visitor().workspace.role, scope)


def scope_of(endpoint: str) -> Any:
    return vars(current_app.view_functions[endpoint])["required_scope"]


def log_in(account: Account) -> None:
    login_user(Visitor(account))
    session.permanent = True
    if "workspace" not in session:
        switch_to(account.workspaces[0])


def switch_to(workspace: JoinedWorkspace) -> None:
    session["workspace"] = str(workspace.id)
    # A form still open in another tab was meant for the other workspace, and must not apply here.
    session.pop("csrf_token", None)


def go_to(address: str) -> ResponseReturnValue:
    """Redirects the whole page, also for an htmx request."""
    if request.htmx:
        response: Response = make_response("", 204, redirect=address)
        return response
    return redirect(address, 302 if request.method == "GET" else 303)


def go_back() -> ResponseReturnValue:
    """Redirects to the request's `next`, if that is a local path."""
    wanted = request.values.get("next", "")
    return go_to(wanted if _LOCAL_PATH.fullmatch(wanted) else url_for("dashboard.overview.index"))


def init_access(app: Flask, dashboard: Blueprint) -> None:
    app.config.update(
        PERMANENT_SESSION_LIFETIME=_LOGIN_LIFETIME,
        # A slow poll's answer would otherwise bring back the cookie from before a logout.
        SESSION_REFRESH_EACH_REQUEST=False,
        WTF_CSRF_CHECK_DEFAULT=False,
        WTF_CSRF_TIME_LIMIT=None,
        WTF_CSRF_SSL_STRICT=False,
    )
    CSRFProtect(app)
    logins = LoginManager(app, add_context_processor=False)
    logins.session_protection = None
    logins.user_loader(_load_visitor)
    app.add_template_global(may)
    dashboard.before_request(_admit)
    dashboard.after_request(_forbid_storing)


def _load_visitor(login_id: str) -> Visitor | None:
    account = account_for_login(login_id)
    return Visitor(account) if account else None


def _admit() -> ResponseReturnValue | None:
    scope = scope_of(request.endpoint or "")
    if scope is not None:
        if not current_user.is_authenticated:
            return go_to(url_for("dashboard.login.form", next=_page_to_return_to()))
        g.visitor = current_user._get_current_object()
        _check_role(scope)
        account = visitor().account
        enter_scope(Scope(visitor().workspace.id, account.id, initiator=account.email))
    if request.method == "POST":
        # The CSRF check reads the whole form, and a slow upload must hold no connection meanwhile.
        release_connection()
    current_app.extensions["csrf"].protect()
    return None


def _check_role(scope: str) -> None:
    if not may(scope):
        needed = next(role for role in ROLES if role_allows(role, scope))
        raise Forbidden(
            f"This needs the {needed} role, and yours is {visitor().workspace.role}. "
            "An admin of this workspace can change that."
        )


def _page_to_return_to() -> str | None:
    if request.htmx:
        address = request.htmx.current_url
    else:
        address = request.url if request.method == "GET" else request.referrer
    try:
        page = urlsplit(address or "")._replace(scheme="", netloc="").geturl()
    except ValueError:
        return None
    return None if page in ("", "/") else page


def _forbid_storing(response: Response) -> Response:
    """Pages hold people's details and show-once secrets: Back after a logout must show neither."""
    response.cache_control.no_store = True
    return response
