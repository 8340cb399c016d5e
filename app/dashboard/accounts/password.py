"""The visitor's own account."""

from flask import Blueprint, flash, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import PasswordField
from wtforms.validators import EqualTo, InputRequired

from app.accounts.passwords import MIN_LENGTH
from app.accounts.permissions import READ
from app.accounts.users import change_password
from app.dashboard.access import go_to, log_in, requires, visitor
from app.dashboard.forms import form_page, problems_shown_on
from app.dashboard.navigation import MenuEntry
from app.web.throttling import authenticate_throttled

blueprint = Blueprint("account", __name__)
menu = [MenuEntry("Change password", "dashboard.account.password", 95, "lock", "account")]


class PasswordForm(FlaskForm):  # type: ignore[misc]
    current_password = PasswordField("Current password", [InputRequired()])
    password = PasswordField(
        "New password", [InputRequired()], description=f"At least {MIN_LENGTH} characters."
    )
    repeated = PasswordField(
        "Repeat the new password", [EqualTo("password", "Differs from the new password")]
    )


@blueprint.route("/account/password", methods=["GET", "POST"])
@requires(READ, bound_to="account")
def password() -> ResponseReturnValue:
    form = PasswordForm()
    if form.validate_on_submit():
        account, current = visitor().account, form.current_password.data or ""
        # Counts as a login, or a browser left open would allow guessing without end.
        authenticate_throttled(account.email, current)
        with problems_shown_on(form):
            log_in(change_password(account.id, current, form.password.data or ""))
            flash("Your password is changed, and your other logins have ended.")
            return go_to(url_for(".password"))
    return form_page("accounts/password.html", form)
