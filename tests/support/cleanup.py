"""Making rows old, and cleaning up in the test's own process."""

from datetime import timedelta

from sqlalchemy import delete, select, update

from app.core.clock import now
from app.core.database import db
from app.core.jobs import SHORT, job_queue
from app.ops.cleanup import clean_up
from app.ops.models import CleanupResult
from app.ops.retention import TASKS


def backdate(column, *conditions, **age):
    """In the current scope: `backdate(Run.ended_at, Run.status == "error", days=91)`."""
    then = now() - timedelta(**age)
    db.session.execute(update(column.class_).where(*conditions).values({column: then}))
    db.session.commit()


def clean_up_now(app):
    """Does every task. Gives the number of rows deleted by each that deleted any."""
    with app.app_context():
        db.session.execute(delete(CleanupResult))
        db.session.commit()
        clean_up()
        while turns := [job for job in job_queue(SHORT).jobs if job.func is clean_up]:
            turns[0].delete()
            clean_up(*turns[0].args)
        results = db.session.scalars(select(CleanupResult)).all()
        assert {result.task for result in results} == TASKS.keys(), "a task failed"
        return {result.task: result.rows_deleted for result in results if result.rows_deleted}
