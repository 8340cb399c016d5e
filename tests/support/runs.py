"""Watching runs that other processes carry out. Use it in a workspace's scope."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
from sqlalchemy import select

from app.collections.models import Run
from app.core.database import db
from tests.support.mirrored import execute


def all_runs(**columns):
    """As they are now, oldest first. Each keeps these values, whatever happens to its row."""
    db.session.rollback()
    runs = db.session.scalars(select(Run).filter_by(**columns).order_by(Run.queued_at)).all()
    for run in runs:
        db.session.expunge(run)
    db.session.rollback()
    return runs


def outcomes(**columns):
    return [(run.status, run.attempt) for run in all_runs(**columns)]


def pages_stored():
    """By the run that is running, if one is."""
    return sum(run.stats["pagesProcessed"] for run in all_runs(status="running"))


def pages_asked(upstream):
    return [request.page for request in upstream.requests_of("list")]


def stall_on_page_two(mirror, upstream, processes, **worker_variables):
    """Starts a run of 30 users and its worker. Gives that and the gate once page 1 is stored."""
    upstream.add_users(30)
    gate = upstream.hold(page=2)
    mirror.configure(pageSize=10)
    mirror.trigger()
    worker = processes.worker(**worker_variables)
    processes.wait_until(lambda: gate.reached.is_set() and pages_stored() == 1)
    return worker, gate


@contextmanager
def table_locked(environment, table):
    """Gives a function that tells whether someone is waiting for the table."""
    with psycopg.connect(environment["DATABASE_URL"]) as blocker:
        blocker.execute(f"LOCK TABLE {table}")
        waiters = "SELECT 1 FROM pg_locks WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))"
        yield lambda: blocker.execute(waiters).fetchall()


@contextmanager
def running(mirror):
    """Gives a function that starts a run in a thread. The block's end waits for the run's."""
    run_id, started = mirror.trigger(), []
    db.session.rollback()
    with ThreadPoolExecutor() as pool:
        yield lambda: started.append(pool.submit(execute, mirror.app, run_id))
    assert started[0].result()
