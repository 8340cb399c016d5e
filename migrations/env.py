"""Runs the migrations in one transaction, on the application's own engine."""

from alembic import context
from flask import current_app

db = current_app.extensions["migrate"].db

with db.engine.connect() as connection:
    context.configure(connection=connection, target_metadata=db.metadata)
    with context.begin_transaction():
        # Without this, a migration that moves data would see no rows, and say nothing.
        connection.exec_driver_sql("SET LOCAL syncstead.maintenance = 'on'")
        # Old processes keep serving during a release; do not queue them up behind a lock.
        connection.exec_driver_sql("SET LOCAL lock_timeout = '30s'")
        context.run_migrations()
