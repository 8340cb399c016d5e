"""Redis and PostgreSQL are flushed or restarted under running processes."""

import flask_migrate
import pytest

from app.core.clock import now
from app.core.database import db, sql
from app.core.jobs import Timers, timer_instants
from app.core.settings import Settings
from app.factory import create_app
from app.runs.reconfiguring import delete_config
from tests.support.processes import QUICK
from tests.support.runs import all_runs, outcomes, stall_on_page_two
from tests.support.servers import private_postgres, private_valkey

pytestmark = pytest.mark.environment(**QUICK)


class TestRedis:
    @pytest.fixture
    def valkey(self):
        with private_valkey() as server:
            yield server

    @pytest.fixture
    def environment(self, environment, valkey):
        return environment | {"REDIS_URL": valkey.url}

    def test_queued_work_and_schedules_come_back_after_flushall(
        self, mirror, upstream, processes, valkey
    ):
        upstream.add_users(5)
        processes.scheduler()
        mirror.configure(cronSchedule="@yearly")
        processes.wait_until_ready()

        valkey.flush()
        processes.worker()

        processes.wait_until(lambda: outcomes() == [("success", 1)])
        processes.wait_until(lambda: f"cr-sync-{mirror.id}-user" in timer_instants())

    def test_a_run_outlives_flushall_and_its_worker_takes_the_next(
        self, mirror, upstream, processes, valkey
    ):
        processes.scheduler()
        _, gate = stall_on_page_two(mirror, upstream, processes)
        mirror.trigger()

        valkey.flush()
        gate.release()

        processes.wait_until(lambda: outcomes() == [("success", 1), ("success", 1)])

    def test_work_accepted_while_redis_is_down_is_done_when_it_returns(
        self, mirror, upstream, processes, valkey
    ):
        processes.scheduler()
        short = processes.worker("short")
        _, gate = stall_on_page_two(mirror, upstream, processes)

        valkey.stop()
        gate.release()
        processes.wait_until(lambda: outcomes() == [("success", 1)])
        mirror.configure(cronSchedule="@yearly")
        mirror.trigger()
        assert len(mirror.live_ids()) == 30
        assert short.stop() == 0
        valkey.start()

        processes.wait_until(lambda: outcomes() == [("success", 1), ("success", 1)])
        processes.wait_until(lambda: f"cr-sync-{mirror.id}-user" in timer_instants())
        assert not any("Traceback" in process.log for process in processes.started)

    def test_a_timer_that_outlived_its_config_is_removed(self, mirror, processes, app, valkey):
        mirror.configure(cronSchedule="@yearly")
        timer = f"cr-sync-{mirror.id}-user"
        timers = app.extensions["redis"].zrange(Timers().scheduled_jobs_key, 0, -1, withscores=True)
        delete_config(mirror.connector, "user")
        # As when Redis comes back from a snapshot that is older than the deletion.
        app.extensions["redis"].zadd(Timers().scheduled_jobs_key, dict(timers))
        assert timer in timer_instants()

        processes.scheduler()

        processes.wait_until(lambda: timer not in timer_instants())


class TestPostgres:
    @pytest.fixture
    def postgres(self):
        with private_postgres() as server:
            yield server

    @pytest.fixture
    def environment(self, environment, postgres):
        variables = environment | {"DATABASE_URL": postgres.url}
        with create_app(Settings.from_environment(variables)).app_context():
            flask_migrate.upgrade()
            db.engine.dispose()
        return variables

    def test_every_process_reconnects_and_the_broken_run_is_resumed(
        self, mirror, upstream, processes, postgres
    ):
        scheduler = processes.scheduler()
        processes.worker("short")
        worker, gate = stall_on_page_two(mirror, upstream, processes, SYNCSTEAD_LEASE_SECONDS="5")

        postgres.stop()
        gate.release()
        processes.wait_until(lambda: "The run failed" in worker.log)
        processes.wait_until(lambda: "PostgreSQL is unavailable" in scheduler.log)
        postgres.start()
        restarted_at = now()

        processes.wait_until(lambda: outcomes() == [("error", 1), ("success", 2)])
        assert all_runs()[1].stats["added"] == len(mirror.live_ids()) == 30
        reported = "SELECT role FROM live_process WHERE alive_until > %(at)s + interval '5 s'"
        processes.wait_until(
            lambda: db.session.rollback() or len(sql(reported, {"at": restarted_at}).all()) == 3
        )
        assert not any("Traceback" in process.log for process in processes.started)
