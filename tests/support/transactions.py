"""What PostgreSQL sees of the work: how much each transaction writes, and who waits for a lock."""

from contextlib import contextmanager

import psycopg

from tests.support.sources import run_sql

_COUNTING = """
CREATE TABLE rows_written (transaction xid8, table_name text, rows int8);
CREATE TABLE rows_allowed (table_name text, rows int8);
CREATE FUNCTION count_rows() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO rows_written SELECT pg_current_xact_id(), TG_TABLE_NAME, count(*) FROM written;
    IF (SELECT sum(rows) FROM rows_written WHERE table_name = TG_TABLE_NAME)
       > (SELECT rows FROM rows_allowed WHERE table_name = TG_TABLE_NAME) THEN
        PERFORM pg_terminate_backend(pg_backend_pid());
    END IF;
    RETURN NULL;
END $$
"""
_TRIGGER = """
CREATE TRIGGER count_{event} AFTER {event} ON {table} REFERENCING OLD TABLE AS written
FOR EACH STATEMENT EXECUTE FUNCTION count_rows()
"""


class Writes:
    """Counts the rows that are updated or deleted in these tables from now on."""

    def __init__(self, app, *tables):
        self._app = app
        triggers = [_TRIGGER.format(event=e, table=t) for t in tables for e in ("UPDATE", "DELETE")]
        run_sql(app, ";".join([_COUNTING, *triggers]))

    def most_in_one_transaction(self):
        """In any one table. The count then starts again."""
        sums = "SELECT sum(rows) FROM rows_written GROUP BY transaction, table_name"
        most = max(total for (total,) in run_sql(self._app, sums))
        run_sql(self._app, "DELETE FROM rows_written")
        return most

    @contextmanager
    def dying_after(self, rows, table):
        """The connection that writes more is ended, as if its process had been killed."""
        run_sql(self._app, f"INSERT INTO rows_allowed VALUES ('{table}', {rows})")
        yield
        run_sql(self._app, "DELETE FROM rows_allowed")


@contextmanager
def collection_locked(environment, connector_id, mode="NO KEY UPDATE"):
    """As by a writer that has frozen."""
    with psycopg.connect(environment["DATABASE_URL"]) as writer:
        writer.execute("SET syncstead.maintenance = on")
        writer.execute(f"SELECT FROM collection WHERE connector_id = %s FOR {mode}", [connector_id])
        yield


def waiting_for_locks(environment):
    """How many connections are."""
    with psycopg.connect(environment["DATABASE_URL"]) as observer:
        return observer.execute(
            "SELECT count(*) FROM pg_stat_activity"
            " WHERE datname = current_database() AND wait_event_type = 'Lock'"
        ).fetchone()[0]
