from contextlib import contextmanager
from types import SimpleNamespace

from sqlalchemy import event

from app.core.database import db, sql

_READ = """
SELECT coalesce(sum(pg_stat_get_xact_tuples_returned(oid)), 0)::int8,
       coalesce(sum(pg_stat_get_xact_blocks_fetched(oid))
                FILTER (WHERE relnamespace = 'pg_toast'::regnamespace), 0)::int8
FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'i', 't')
"""


def resources_read():
    """By this connection since it last reported its statistics, which it does only when idle."""
    return sql(
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables"
        " WHERE relname = 'connector_resource'"
    ).scalar()


@contextmanager
def reading(app):
    """Counts what the app's statements read in the block: rows and index entries of any table,
    and the blocks of values that are too large for their row."""
    read = SimpleNamespace(rows=0, large_value_blocks=0)

    def counter(sign):
        def count(_connection, cursor, *_):
            rows, blocks = cursor.connection.execute(_READ).fetchone()
            read.rows += sign * rows
            read.large_value_blocks += sign * blocks

        return count

    with app.app_context():
        engine = db.engine
    listeners = {"before_cursor_execute": counter(-1), "after_cursor_execute": counter(1)}
    for name, listener in listeners.items():
        event.listen(engine, name, listener)
    try:
        yield read
    finally:
        for name, listener in listeners.items():
            event.remove(engine, name, listener)
