"""Start-up warnings about faults in a deployment that would otherwise go unnoticed."""

import logging

from app.accounts.key_rotation import secret_key_problem
from app.core.database import release_connection, sql
from app.core.settings import current_settings

log = logging.getLogger(__name__)

_SHORTEST_SAFE_KEY = 32


def warn_of_unsafe_deployment() -> None:
    """Needs a migrated database."""
    role = sql(
        "SELECT rolname, rolsuper OR rolbypassrls AS bypasses FROM pg_roles"
        " WHERE rolname = current_user"
    ).one()
    if role.bypasses:
        log.warning(
            "The database role %s bypasses row-level security, so PostgreSQL does not keep "
            "workspaces apart. Connect as a role without SUPERUSER and BYPASSRLS.",
            role.rolname,
        )
    if len(current_settings().secret_key) < _SHORTEST_SAFE_KEY:
        log.warning("SECRET_KEY is short. Use %d or more random characters.", _SHORTEST_SAFE_KEY)
    if problem := secret_key_problem():
        log.error(problem)
    release_connection()
