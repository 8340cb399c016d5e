"""Upstreams that ration requests, and runs that wait for them without the test waiting too."""

from collections import Counter

from sqlalchemy import update

from app.collections.models import Run
from app.core.clock import now
from app.core.database import db
from app.core.redis_store import prefixed, redis_client
from tests.support.http_server import Response


class Quota:
    """Lets `size` requests through in each window. Those for tokens are free."""

    def __init__(self, upstream, size, **selectors):
        self.size, self.left = size, size
        # How often each request was let through.
        self.answered = Counter()
        upstream.script(self._ration, **{"kind": None} | selectors)

    def renew(self):
        self.left = self.size

    def _ration(self, request, response):
        if request.kind == "token":
            return None
        if not self.left:
            return Response({"error": "slow down"}, 429, {"Retry-After": 600})
        self.left -= 1
        self.answered[request.target, request.body] += 1
        return None


def end_wait(run_id):
    db.session.execute(update(Run).filter_by(id=run_id).values(due_at=now()))
    db.session.commit()


def through_waits(mirror, run_id, *meanwhile, most=100):
    """Gives the ended run and how often it waited. Calls `meanwhile` in each wait."""
    for waits in range(most):
        if not (run := mirror.finish(run_id)).waiting:
            return run, waits
        for step in meanwhile:
            step()
        end_wait(run_id)
    raise AssertionError("the run does not end")


def wipe_redis():
    for key in redis_client().scan_iter(f"{prefixed('')}*"):
        redis_client().delete(key)
