"""Dashboard accounts. They belong to no one workspace, so these functions work in any scope."""

import re
from dataclasses import dataclass
from uuid import UUID

from sqlalchemy import ColumnElement, select

from app.accounts import audit
from app.accounts.models import Member, User, Workspace
from app.accounts.passwords import hash_password, password_matches, random_password
from app.core.database import action, current_scope, db, maintenance_scope, workspace_scope
from app.core.errors import Invalid, NotFound
from app.core.text import storable

# Without the punctuation that comes along when an address is copied from a list or a sentence.
_EMAIL = re.compile(r'[^@\s,;:<>()"]+@[^@\s,;:<>()"]*[^@\s,;:<>()".]')
_MAX_EMAIL_LENGTH = 254


@dataclass(frozen=True)
class JoinedWorkspace:
    """A workspace that an account belongs to, with its role there."""

    id: UUID
    slug: str
    name: str
    role: str
    suspended: bool


@dataclass(frozen=True)
class Account:
    id: UUID
    email: str
    # For the login cookie. It stops working when the password changes.
    login_id: str
    # In the order in which they were joined.
    workspaces: tuple[JoinedWorkspace, ...]


def clean_email(text: str) -> str:
    email = text.strip().lower()
    if len(email) > _MAX_EMAIL_LENGTH or not email.isprintable() or not _EMAIL.fullmatch(email):
        raise Invalid.field("email", "must be an email address, with nothing around it")
    return email


def any_user_exists() -> bool:
    with maintenance_scope():
        return db.session.scalar(select(User.id).limit(1)) is not None


def login_epoch_of(email: str) -> int:
    """Rises with each new password. 0 if there is no such account."""
    with maintenance_scope():
        return db.session.scalar(select(User.login_epoch).where(_has_email(email))) or 0


def authenticate(email: str, password: str) -> Account | None:
    with maintenance_scope():
        stored = db.session.scalar(select(User.password_hash).where(_has_email(email)))
    if not password_matches(password, stored):
        return None
    return _account(_has_email(email), User.password_hash == stored)


def account_for_login(login_id: str) -> Account | None:
    try:
        user_id, epoch = login_id.split(":")
        return _account(User.id == UUID(user_id), User.login_epoch == int(epoch))
    except ValueError:
        return None


@action()
def change_password(user_id: UUID, current_password: str, new_password: str) -> Account:
    """Ends all of the account's logins. To keep the current one, log the result in again."""
    with maintenance_scope():
        user = db.session.get_one(User, user_id, with_for_update=True, populate_existing=True)
        if not password_matches(current_password, user.password_hash):
            raise Invalid.field("currentPassword", "is not your current password")
        _set_password(user, new_password, "password_changed")
    account = _account(User.id == user_id)
    if account is None:
        raise NotFound("This account has been removed.")
    return account


@action()
def reset_password(email: str, password: str | None = None) -> str:
    """For the deployment's operator only: an account may belong to several workspaces."""
    password = random_password() if password is None else password
    with maintenance_scope():
        user = db.session.scalar(select(User).where(_has_email(email)).with_for_update())
        if user is None:
            raise NotFound(f"There is no account for {storable(email)}.")
        _set_password(user, password, "password_reset")
    return password


def _set_password(user: User, password: str, event: str) -> None:
    user.password_hash = hash_password(password)
    user.login_epoch += 1
    joined = db.session.scalars(select(Member.workspace_id).where(Member.user_id == user.id)).all()
    for workspace_id in joined:
        with workspace_scope(workspace_id, initiator=current_scope().initiator):
            audit.record(event, email=user.email)


def _has_email(email: str) -> ColumnElement[bool]:
    return User.email == storable(email).strip().lower()


def _account(*conditions: ColumnElement[bool]) -> Account | None:
    with maintenance_scope():
        rows = db.session.execute(
            select(User.id, User.email, User.login_epoch)
            .add_columns(Workspace.id, Workspace.slug, Workspace.name, Member.role)
            .add_columns(Workspace.suspended_at.is_not(None))
            .join_from(User, Member)
            .join_from(Member, Workspace)
            .where(*conditions)
            .order_by(Member.created_at)
        ).all()
    if not rows:
        return None
    user_id, email, epoch = rows[0][:3]
    workspaces = tuple(JoinedWorkspace(*row[3:]) for row in rows)
    return Account(user_id, email, f"{user_id}:{epoch}", workspaces)
