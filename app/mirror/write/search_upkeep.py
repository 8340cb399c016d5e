"""Merges new entries into the search table's GIN indexes, so that nobody waits for that.

PostgreSQL collects them in a pending list. Every search reads that list whole, and the writer that
fills it must merge it: a quarter of a first sync's time in the database.
"""

import logging
import threading

from psycopg.errors import QueryCanceled
from sqlalchemy import Engine
from sqlalchemy.exc import OperationalError, SQLAlchemyError

log = logging.getLogger(__name__)

# Half of what the pending list holds. Smaller merges cost more time and WAL in all.
CHANGES_PER_MERGE = 16_000

# A merge goes on while writers add entries, so it needs a timeout. The rest stays pending.
_MERGE = """
SET LOCAL statement_timeout = '5s';
SELECT gin_clean_pending_list('resource_search_facts_idx');
SELECT gin_clean_pending_list('resource_search_haystack_idx')
"""
_merging = threading.Lock()


def is_merge_due(position_before: int, position_after: int) -> bool:
    return position_before // CHANGES_PER_MERGE < position_after // CHANGES_PER_MERGE


def merge_search_entries(engine: Engine) -> None:
    # In autocommit, a process that freezes cannot be left holding a lock on the index.
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        try:
            connection.exec_driver_sql(_MERGE)
        except OperationalError as error:
            if not isinstance(error.orig, QueryCanceled):
                raise


def start_merge(engine: Engine) -> None:
    """In a thread with its own connection, so that the writer does not wait. One at a time."""
    if _merging.acquire(blocking=False):
        threading.Thread(target=_merge_in_thread, args=[engine], name="merge", daemon=True).start()


def _merge_in_thread(engine: Engine) -> None:
    try:
        merge_search_entries(engine)
    except SQLAlchemyError as error:
        log.warning("Could not merge the search index's new entries: %s", type(error).__name__)
    finally:
        _merging.release()
