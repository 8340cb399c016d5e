"""Who belongs to the current workspace, and in which role."""

from dataclasses import dataclass
from uuid import UUID

from sqlalchemy import Select, delete, exists, select
from sqlalchemy.orm import contains_eager

from app.accounts import audit
from app.accounts.models import AuditEntry, Member, User
from app.accounts.passwords import hash_password, random_password
from app.accounts.permissions import ROLES
from app.accounts.users import clean_email
from app.core.database import (
    action,
    current_scope,
    current_workspace_id,
    db,
    lock_named,
    maintenance_scope,
)
from app.core.errors import Conflict, Invalid, NotFound
from app.core.paging import Paged, Paging, paginate


@dataclass(frozen=True)
class NewMember:
    member: Member
    # None if the account existed: its password is then left alone.
    password: str | None


def list_members(paging: Paging) -> Paged[Member]:
    return paginate(_members().order_by(User.email), paging)


@action()
def add_member(email: str, role: str) -> NewMember:
    """For a workspace's admin. A new account gets a password that is shown once."""
    email = clean_email(email)
    _lock_members()
    _lock_account(email)
    _refuse_if_another_admin_knows_the_password(email)
    added = _add(email, role, None)
    if added.password:
        audit.record("password_issued", email=email)
    return added


@action()
def create_user(email: str, role: str, password: str | None = None) -> NewMember:
    """For the deployment's operator, who may choose a new account's password."""
    email = clean_email(email)
    _lock_members()
    _lock_account(email)
    return _add(email, role, password)


@action()
def change_role(user_id: UUID, role: str, was: str | None = None) -> Member:
    """With `was`, only if that is still the member's role."""
    _check_role(role)
    member = _member_to_change(user_id)
    if was and member.role not in (was, role):
        raise Conflict(
            f"Nothing was changed: since the page was opened, {member.user.email} has gone from "
            f"{was} to {member.role}."
        )
    if role != member.role:
        _keep_an_admin(member)
        changed = audit.changed({"role": member.role}, {"role": role})
        described = {"email": member.user.email, "role": role, "was": member.role}
        audit.record("member_role_changed", None, None, changed=changed, **described)
        member.role = role
    return member


@action()
def remove_member(user_id: UUID) -> None:
    """Deletes the account too, if this was its last workspace."""
    member = _member_to_change(user_id)
    _keep_an_admin(member)
    _lock_account(member.user.email)
    audit.record("member_removed", email=member.user.email, role=member.role)
    db.session.delete(member)
    with maintenance_scope():
        db.session.execute(
            delete(User).where(User.id == user_id, ~exists().where(Member.user_id == user_id))
        )


def _add(email: str, role: str, password: str | None) -> NewMember:
    _check_role(role)
    password = random_password() if password is None else password
    password_hash = hash_password(password)
    workspace_id = current_workspace_id()
    with maintenance_scope():
        user = db.session.scalar(select(User).where(User.email == email))
        is_new = user is None
        if user is None:
            user = User(email=email, password_hash=password_hash)
        elif db.session.get(Member, (workspace_id, user.id)) is not None:
            raise Conflict(f"{email} is a member of this workspace already.")
        member = Member(workspace_id=workspace_id, user=user, role=role)
        db.session.add(member)
    audit.record("member_added", email=email, role=role)
    return NewMember(member, password if is_new else None)


def _refuse_if_another_admin_knows_the_password(email: str) -> None:
    """Addresses are not verified, so an admin could make an account in someone else's name and
    wait for another workspace to let it in. A password reset by the operator clears this."""
    workspace_id, actor_id = current_workspace_id(), current_scope().user_id
    last_password_event = (
        select(AuditEntry)
        .join(User, (User.email == email) & (AuditEntry.created_at >= User.created_at))
        .where(AuditEntry.event.in_(("password_issued", "password_reset")))
        .where(AuditEntry.meta["email"].astext == email)
        .order_by(AuditEntry.created_at.desc())
    )
    with maintenance_scope():
        entry = db.session.scalar(last_password_event.limit(1))
        if entry is None or entry.event == "password_reset" or entry.workspace_id == workspace_id:
            return
        actor_there = actor_id and db.session.get(Member, (entry.workspace_id, actor_id))
        if not actor_there or actor_there.role != "admin":
            raise Conflict(
                f"An admin of another workspace made the account {email}, and may know its "
                "password. An admin of both workspaces can add it, and so can this deployment's "
                "operator, with `syncstead user create`."
            )


def _members() -> Select[Member]:
    return (
        select(Member)
        .join(Member.user)
        .options(contains_eager(Member.user))
        .where(Member.workspace_id == current_workspace_id())
    )


def _member_to_change(user_id: UUID) -> Member:
    _lock_members()
    query = _members().where(Member.user_id == user_id)
    member = db.session.scalar(query.execution_options(populate_existing=True))
    if member is None:
        raise NotFound("There is no such member.")
    return member


def _lock_members() -> None:
    # Two admins could otherwise remove each other.
    lock_named(f"members of {current_workspace_id()}")


def _lock_account(email: str) -> None:
    # Accounts span workspaces: one could otherwise make or delete it while another lets it in.
    lock_named(f"account of {email}")


def _keep_an_admin(leaving: Member) -> None:
    others = _members().where(Member.role == "admin", Member.user_id != leaving.user_id)
    if leaving.role == "admin" and db.session.scalar(others.limit(1)) is None:
        email = leaving.user.email
        raise Conflict(f"{email} is the last admin. Make another member an admin first.")


def _check_role(role: str) -> None:
    if role not in ROLES:
        raise Invalid.field("role", f"must be one of {', '.join(ROLES)}")
