"""Logging in and out, and switching between one's workspaces."""

from flask import Blueprint, request, session, url_for
from flask.typing import ResponseReturnValue
from flask_login import current_user, logout_user
from flask_wtf import FlaskForm
from wtforms import PasswordField, StringField
from wtforms.validators import InputRequired

from app.accounts.permissions import READ
from app.core.errors import NotFound
from app.dashboard.access import go_back, go_to, log_in, requires, switch_to, visitor
from app.dashboard.forms import form_page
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
            session.clear()
            log_in(account)
            return go_back()
        login.form_errors.append("That email and password do not match an account.")
    return form_page("login.html", login)


@blueprint.post("/logout")
@requires(READ)
def log_out() -> ResponseReturnValue:
    logout_user()
    session.clear()
    return go_to(url_for(".form"))


@blueprint.post("/workspace")
@requires(READ)
def switch_workspace() -> ResponseReturnValue:
    for workspace in visitor().account.workspaces:
        if str(workspace.id) == request.form.get("workspace"):
            switch_to(workspace)
            return go_to(url_for("dashboard.overview.index"))
    raise NotFound("You are not a member of that workspace.")
