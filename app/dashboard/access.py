"""Who is visiting, in which workspace, and what their role lets them do there."""

import re
from collections.abc import Callable
from datetime import timedelta
from functools import partial, wraps
from typing import Any, Literal, TypeVar, cast
from urllib.parse import urlsplit

from flask import Blueprint, Flask, Response, current_app, flash, g, redirect, session, url_for
from flask.typing import ResponseReturnValue
from flask_login import LoginManager, UserMixin, current_user, login_user
from flask_wtf import CSRFProtect
from htmx_flask import make_response, request

from app.accounts.permissions import ROLES, role_allows
from app.accounts.users import Account, JoinedWorkspace, account_for_login
from app.core.database import Scope, enter_scope, release_connection
from app.core.errors import Forbidden
from app.core.lock_waits import without_blocking
from app.dashboard.error_pages import OutdatedPage
from app.dashboard.sending.once import begin_sending, end_sending, missed_answer, new_once
from app.dashboard.sending.page_token import PageOwner, sending_page, token_for
from app.dashboard.sending.resending import is_plain_form, unpack_form

ViewT = TypeVar("ViewT", bound=Callable[..., Any])
# What must still be the same as when the page that sends a request was opened.
Binding = Literal["workspace", "account", "browser"]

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


def requires(scope: str | None, bound_to: Binding = "workspace") -> Callable[[ViewT], ViewT]:
    """Every view needs this decorator, which `_admit` enforces. None means no login is needed."""

    def mark(view: ViewT) -> ViewT:
        @wraps(view)
        def serve(*arguments: Any, **variables: Any) -> Any:
            work = partial(view, *arguments, **variables)
            # A file cannot be read twice, and a failed login must not count twice.
            can_repeat = scope and request.method == "POST" and not request.files
            return without_blocking(work) if can_repeat else work()

        vars(serve).update(required_scope=scope, bound_to=bound_to)
        return cast(ViewT, serve)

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
    # Flask-WTF's own token, unlike the pages', does not say which workspace it was given for.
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
    app.jinja_env.globals.update(may=may, new_once=new_once, csrf_token=_page_token)
    app.context_processor(lambda: {"csrf_token": _page_token})
    dashboard.before_request(_admit)
    dashboard.after_request(_forbid_storing)
    dashboard.after_request(end_sending)


def _load_visitor(login_id: str) -> Visitor | None:
    account = account_for_login(login_id)
    return Visitor(account) if account else None


def _page_token() -> str:
    if "visitor" not in g:
        return token_for(PageOwner())
    return token_for(PageOwner(visitor().account.id, visitor().workspace.id))


def _admit() -> ResponseReturnValue | None:
    view = vars(current_app.view_functions[request.endpoint or ""])
    scope, binding = view["required_scope"], view["bound_to"]
    if scope is not None:
        if not current_user.is_authenticated:
            return _turn_away(binding)
        g.visitor = current_user._get_current_object()
        if session.get("workspace") != str(visitor().workspace.id):
            switch_to(visitor().workspace)
        _enter_workspace()
    # A slow upload must hold no connection while its form is read. Even a GET may have one.
    if request.method == "POST" or request.content_type:
        release_connection()
    switches_back = "switch_back" in request.form
    unpack_form()
    page = sending_page()
    if scope is not None:
        if page and binding != "browser":
            _check_page(page, binding, switches_back)
            if earlier_answer := _earlier_answer(page):
                return earlier_answer
        _check_role(scope)
    if page is None:
        # A form that Flask-WTF rendered by itself has that library's token.
        current_app.extensions["csrf"].protect()
    g.csrf_valid = True
    return None


def _earlier_answer(page: PageOwner) -> ResponseReturnValue | None:
    """For a form that was sent before. None lets the view act."""
    if once := request.form.get("answer_to"):
        return missed_answer(page, once) or _say_it_has_not_acted()
    return begin_sending(page, is_logged_in=True)


def _say_it_has_not_acted() -> ResponseReturnValue:
    flash("That form has changed nothing so far: it was refused, or has not got through.", "info")
    return go_back()


def _enter_workspace() -> None:
    account = visitor().account
    enter_scope(Scope(visitor().workspace.id, account.id, initiator=account.email))


def _turn_away(binding: Binding) -> ResponseReturnValue:
    """For a visitor without a login. Their upload is not even read."""
    if is_plain_form() and binding != "browser":
        release_connection()
        unpack_form()
        page = sending_page()
        if page and (first_answer := begin_sending(page, is_logged_in=False)):
            return first_answer
        if page and page.user_id and binding == "workspace":
            raise OutdatedPage("Your login has ended, so nothing was changed.", "log_in")
    return go_to(url_for("dashboard.login.form", next=_page_to_return_to()))


def _check_page(page: PageOwner, binding: Binding, switches_back: bool) -> None:
    account, current = visitor().account, visitor().workspace
    outcome = "so nothing was changed" if request.method == "POST" else "so it is out of date"
    if page.user_id != account.id:
        raise OutdatedPage(
            f"This page was opened before {account.email} logged in here, {outcome}. Reload it."
        )
    if binding == "account" or page.workspace_id == current.id:
        return
    own = next((one for one in account.workspaces if one.id == page.workspace_id), None)
    if own is None:
        raise OutdatedPage(f"This page is of a workspace that you have left, {outcome}.")
    if not switches_back:
        raise OutdatedPage(
            f"This page is of the workspace {own.name}, but another tab has switched to "
            f"{current.name}, {outcome}.",
            "switch_back",
        )
    switch_to(own)
    _enter_workspace()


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
