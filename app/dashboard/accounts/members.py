"""Who can log in to this workspace, and in which role."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from flask import Blueprint, flash, request, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import SelectChoice, SelectField, StringField
from wtforms.validators import InputRequired

from app.accounts import members
from app.accounts.permissions import ADMIN, ROLES
from app.core.errors import Conflict
from app.dashboard.access import go_to, requires, visitor
from app.dashboard.forms import form_page, problems_shown_on, requested_paging
from app.dashboard.navigation import MenuEntry

blueprint = Blueprint("members", __name__)
menu = [MenuEntry("Members", "dashboard.members.index", 70, "members")]

_ROLE_LABELS = {role: role.capitalize() for role in ROLES}


class MemberForm(FlaskForm):  # type: ignore[misc]
    email = StringField("Email", [InputRequired()])
    role = SelectField("Role", choices=[SelectChoice(*option) for option in _ROLE_LABELS.items()])


@blueprint.route("/members", methods=["GET", "POST"])
@requires(ADMIN)
def index() -> ResponseReturnValue:
    form, added = MemberForm(), None
    if form.validate_on_submit():
        with problems_shown_on(form):
            added = members.add_member(form.email.data or "", form.role.data)
            form = MemberForm(formdata=None)
    listed = members.list_members(requested_paging(50))
    return form_page("accounts/members.html", form, members=listed, added=added, roles=_ROLE_LABELS)


@blueprint.post("/members/<uuid:member_id>/role")
@requires(ADMIN)
def change_role(member_id: UUID) -> ResponseReturnValue:
    with _refusal_flashed():
        role, was = request.form.get("role", ""), request.form.get("was")
        member = members.change_role(member_id, role, was)
        flash(f"{member.user.email} now has the role {member.role}.")
        if member.role != "admin":
            return _onwards_after_losing_admin(member_id)
    return go_to(url_for(".index"))


@blueprint.post("/members/<uuid:member_id>/remove")
@requires(ADMIN)
def remove(member_id: UUID) -> ResponseReturnValue:
    with _refusal_flashed():
        members.remove_member(member_id)
        flash("The member is removed.")
        return _onwards_after_losing_admin(member_id)
    return go_to(url_for(".index"))


@contextmanager
def _refusal_flashed() -> Iterator[None]:
    try:
        yield
    except Conflict as refusal:
        flash(refusal.message, "error")


def _onwards_after_losing_admin(member_id: UUID) -> ResponseReturnValue:
    """Someone who stepped down can no longer open the list of members."""
    stepped_down = member_id == visitor().account.id
    return go_to(url_for("dashboard.overview.index" if stepped_down else ".index"))
