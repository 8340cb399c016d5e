"""Which background processes are alive, so that their absence does not go unnoticed."""

import os
import socket
from datetime import timedelta

from sqlalchemy import delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.core.database import db
from app.core.jobs import SHORT, SYNCS
from app.core.settings import current_settings
from app.ops.models import LiveProcess

SCHEDULER = "scheduler"
ROLES = (SYNCS, SHORT, SCHEDULER)

_MISSED_HEARTBEATS = 3


def report_alive(role: str) -> None:
    grace = timedelta(seconds=max(5, current_settings().heartbeat_seconds * _MISSED_HEARTBEATS))
    row = {"name": _own_name(), "role": role, "alive_until": func.now() + grace}
    db.session.execute(
        insert(LiveProcess).values(row).on_conflict_do_update(None, ["name"], set_=row)
    )
    db.session.commit()


def report_stopped() -> None:
    gone = (LiveProcess.name == _own_name()) | (LiveProcess.alive_until < func.now())
    db.session.execute(delete(LiveProcess).where(gone))
    db.session.commit()


def missing_roles() -> list[str]:
    alive = set(
        db.session.scalars(select(LiveProcess.role).where(LiveProcess.alive_until > func.now()))
    )
    return [role for role in ROLES if role not in alive]


def _own_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"
