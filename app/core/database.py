"""The PostgreSQL session: its transactions, and the scope that row-level security gives each."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, Literal
from uuid import UUID, uuid4

from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import Connection, CursorResult, DateTime, MetaData, Text, event, make_url
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.exc import ArgumentError, OperationalError
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, SessionTransaction, mapped_column

from app.core import json_codec
from app.core.errors import Misconfigured
from app.core.settings import Settings


class Model(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "pk": "%(table_name)s_pkey",
            "fk": "%(table_name)s_%(column_0_name)s_fkey",
            "uq": "%(table_name)s_%(column_0_N_name)s_key",
            "ix": "%(table_name)s_%(column_0_N_name)s_idx",
            "ck": "%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar = {
        str: Text,
        datetime: DateTime(timezone=True),
        dict[str, Any]: JSONB(none_as_null=True),
        list[Any]: JSONB(none_as_null=True),
    }


class HasId:
    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4, sort_order=-1)


def rising_ids(count: int) -> list[str]:
    """Version 7 UUIDs in hex. An index on them grows at one end, which is quick and compact."""
    head = bytearray((time.time_ns() // 1_000_000).to_bytes(6) + os.urandom(7))
    head[6] = 0x70 | head[6] & 0x0F
    head[8] = 0x80 | head[8] & 0x3F
    prefix = head.hex()
    return [f"{prefix}{number:06x}" for number in range(count)]


db = SQLAlchemy(metadata=Model.metadata)


def init_database(app: Flask, settings: Settings) -> None:
    try:
        url = make_url(settings.database_url)
    except (ArgumentError, ValueError):
        url = None
    if url is None or not url.drivername.startswith("postgres"):
        raise Misconfigured("DATABASE_URL must be a postgres:// or postgresql:// address.")
    app.config["SQLALCHEMY_DATABASE_URI"] = url.set(drivername="postgresql+psycopg")
    app.config["SQLALCHEMY_ENGINE_OPTIONS"] = {
        "pool_size": settings.database_connections,
        "max_overflow": 0,
        "pool_pre_ping": True,
        # A run then reuses one PostgreSQL backend, whose caches are warm.
        "pool_use_lifo": True,
        "hide_parameters": True,
        "json_serializer": json_codec.dumps,
        "json_deserializer": json_codec.loads,
        # A plan prepared while a collection was small turns quadratic as it grows.
        "connect_args": {"prepare_threshold": None, "connect_timeout": 10},
    }
    db.init_app(app)
    app.teardown_appcontext(_close_session)


def _close_session(_error: BaseException | None) -> None:
    """Losing the connection after the work is done must not fail the response."""
    with suppress(OperationalError):
        db.session.close()


def sql(
    statement: str, parameters: Mapping[str, Any] | None = None
) -> CursorResult[*tuple[Any, ...]]:
    """Run plain SQL, with psycopg's `%(name)s` placeholders, in the session's transaction."""
    db.session.flush()
    return db.session.connection().exec_driver_sql(statement, parameters or {})


def lock_named(name: str) -> None:
    """Waits for whoever holds a lock of this name, then holds it until the transaction ends."""
    sql("SELECT pg_advisory_xact_lock(hashtext(%(name)s))", {"name": name})


def array_literal(items: Iterable[int | UUID | str]) -> str:
    """Of numbers or UUIDs, for a parameter that is cast. psycopg is slow to adapt a long list."""
    return "{" + ",".join(map(str, items)) + "}"


@contextmanager
def planning_without(method: Literal["indexscan", "nestloop", "seqscan", "sort"]) -> Iterator[None]:
    """Turns a planner method off for the block. After a failure, the rollback turns it on."""
    sql(f"SET LOCAL enable_{method} = off")
    yield
    sql(f"SET LOCAL enable_{method} TO DEFAULT")


@dataclass(frozen=True)
class Scope:
    """Whose rows a transaction may see. With nothing set, it sees none."""

    workspace_id: UUID | None = None
    user_id: UUID | None = None
    maintenance: bool = False
    # Who is acting, as runs and the audit log name them. None for the system.
    initiator: str | None = None
    # For a narrow token: the ids of its collections and of their connectors, and its fields.
    narrowed_to: frozenset[UUID] | None = None
    fields: tuple[str, ...] | None = None

    @property
    def is_narrow(self) -> bool:
        return self.narrowed_to is not None or self.fields is not None


def current_scope() -> Scope:
    scope: Scope = db.session.info.get("scope", Scope())
    return scope


def current_workspace_id() -> UUID:
    workspace_id = current_scope().workspace_id
    if workspace_id is None:
        raise RuntimeError("This needs a workspace scope.")
    return workspace_id


def enter_scope(scope: Scope) -> None:
    """Sets the scope for the rest of the app context, such as a request."""
    session = db.session()
    if session.in_transaction() and session.is_active:
        session.flush()
        _apply_scope(session.connection(), scope)
    session.info["scope"] = scope


def workspace_scope(
    workspace_id: UUID, user_id: UUID | None = None, initiator: str | None = None
) -> AbstractContextManager[None]:
    return _scoped(Scope(workspace_id, user_id, initiator=initiator))


def maintenance_scope() -> AbstractContextManager[None]:
    """Every workspace's rows: for background jobs, and for the lookups that establish a scope."""
    return _scoped(Scope(maintenance=True, initiator=current_scope().initiator))


@contextmanager
def _scoped(scope: Scope) -> Iterator[None]:
    """An exception rolls back the transaction or, within an action, only the block."""
    outer = current_scope()
    # Rolling back to the savepoint also restores the outer scope in PostgreSQL.
    with action() if _is_in_action() else nullcontext():
        try:
            enter_scope(scope)
            yield
            enter_scope(outer)
        except BaseException:
            db.session.info["scope"] = outer
            if not _is_in_action():
                db.session.rollback()
            raise


def _is_in_action() -> bool:
    return "action" in db.session.info


@contextmanager
def action(dry_run: bool = False) -> Iterator[None]:
    """Does all of its block or nothing. Use it with `with`, or as the decorator `@action()`.

    The outermost action commits. An inner one is a savepoint, so actions can be combined into
    larger ones. An exception undoes the block, and so does `dry_run`.
    """
    session = db.session()
    is_outermost = not _is_in_action()
    session.connection()
    transaction = session.get_transaction() if is_outermost else session.begin_nested()
    assert transaction is not None
    callbacks = session.info.setdefault("after_commit", [])
    earlier_callbacks, keep = len(callbacks), False
    session.info.setdefault("action", transaction)
    try:
        yield
        if session.info["action"] is not session.get_transaction():
            raise RuntimeError("The transaction was rolled back in the middle of an action.")
        session.flush()
        keep = not dry_run
    finally:
        if is_outermost:
            del session.info["action"]
        if keep:
            transaction.commit()
        else:
            del callbacks[earlier_callbacks:]
            is_savepoint = transaction is session.get_nested_transaction()
            (transaction if is_savepoint else session).rollback()


def release_connection() -> None:
    """Ends a transaction that has only read, so that a long wait holds no connection."""
    if _is_in_action():
        raise RuntimeError("An action cannot give up its connection. Wait before or after it.")
    db.session.rollback()


def after_commit(callback: Callable[[], object]) -> None:
    """Runs `callback` once the transaction has committed. It must not use the session."""
    db.session.connection()
    db.session.info.setdefault("after_commit", []).append(callback)


def _apply_scope(connection: Connection, scope: Scope) -> None:
    narrowed_to = "" if scope.narrowed_to is None else array_literal(scope.narrowed_to)
    connection.exec_driver_sql(
        "SELECT syncstead_enter(%s, %s, %s), set_config('syncstead.narrowed_to', %s, true)",
        (scope.workspace_id, scope.user_id, scope.maintenance, narrowed_to),
    )


@event.listens_for(db.session, "after_begin")
def _scope_new_transaction(
    session: Session, transaction: SessionTransaction, connection: Connection
) -> None:
    scope = session.info.get("scope", Scope())
    if scope != Scope() and not transaction.nested:
        _apply_scope(connection, scope)


@event.listens_for(db.session, "before_commit")
def _refuse_commit_within_action(session: Session) -> None:
    if "action" in session.info and not session.in_nested_transaction():
        raise RuntimeError("Only the outermost action may commit.")


@event.listens_for(db.session, "after_commit")
def _call_back_after_commit(session: Session) -> None:
    if session.in_nested_transaction():
        return
    for callback in session.info.pop("after_commit", ()):
        callback()


@event.listens_for(db.session, "after_transaction_end")
def _forget_callbacks(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        session.info.pop("after_commit", None)
