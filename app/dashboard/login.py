"""Logging in and out, and switching between one's workspaces."""

from flask import Blueprint, url_for
from flask.typing import ResponseReturnValue
from flask_login import current_user, logout_user
from flask_wtf import FlaskForm
from htmx_flask import request
from wtforms import PasswordField, StringField
from wtforms.validators import InputRequired

from app.accounts.permissions import READ
from app.core.errors import NotFound
from app.dashboard.access import go_back, go_to, log_in, requires, switch_to, visitor
from app.dashboard.forms import form_page
from app.dashboard.sending.page_token import clear_session
from app.web.throttling import TooManyRequests, authenticate_throttled

blueprint = Blueprint("login", __name__)


class LoginForm(FlaskForm):  # type: ignore[misc]
    email = StringField("Email", [InputRequired()])
    password = PasswordField("Password", [InputRequired()])


@blueprint.route("/login", methods=["GET", "POST"])
@requires(None)
def form() -> ResponseReturnValue:
    if request.method == "GET" and current_user.is_authenticated:
        return go_back()
    login = LoginForm()
    if login.validate_on_submit():
        try:
            account = authenticate_throttled(login.email.data or "", login.password.data or "")
        except TooManyRequests as refusal:
            login.form_errors.append(refusal.message)
            page, _ = form_page("login.html", login)
            return page, refusal.status, {"Retry-After": str(refusal.retry_after)}
        if account is not None:
            # Another tab may be at work under this very login.
            if current_user.get_id() != account.login_id:
                clear_session()
            log_in(account)
            return go_back()
        login.form_errors.append("That email and password do not match an account.")
    return form_page("login.html", login)


@blueprint.post("/logout")
@requires(READ, bound_to="browser")
def log_out() -> ResponseReturnValue:
    logout_user()
    clear_session()
    return go_to(url_for(".form"))


@blueprint.post("/workspace")
@requires(READ, bound_to="browser")
def switch_workspace() -> ResponseReturnValue:
    for workspace in visitor().account.workspaces:
        if str(workspace.id) == request.form.get("workspace"):
            switch_to(workspace)
            return ("", 204) if request.htmx else go_to(url_for("dashboard.overview.index"))
    raise NotFound("You are not a member of that workspace.")
