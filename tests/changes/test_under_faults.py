"""Deliveries and the past, while writers race, workers are killed and the receiver fails.

docs/chaos.md describes it. TEST_FAULT_SEED=7 tries another seed.
"""

import os
import threading
from contextlib import contextmanager
from dataclasses import replace
from queue import Queue

import httpx
import pytest

from tests.support.api_client import create_token
from tests.support.processes import QUICK
from tests.support.replaying import judge
from tests.support.replaying.proof import Proof
from tests.support.sources import run_sql

SEED = int(os.environ.get("TEST_FAULT_SEED", 1))
FEWEST_OF_EACH_KIND = 3
PATIENCE_SECONDS = 90


class InThisProcess:
    def __init__(self, app, token):
        self._client = httpx.Client(
            transport=httpx.WSGITransport(app),
            base_url="http://localhost",
            headers={"Authorization": f"Bearer {token}"},
        )

    def request(self, method, path, allowing=None, **options):
        response = self._client.request(method, path, **options)
        assert response.is_success or response.status_code == allowing, response.text
        return response


@contextmanager
def holding_an_answer(server):
    """Waits for the server's next request. Its sender gets no answer until the block ends."""
    arrivals, released, usual = Queue(), threading.Event(), server.before_answering

    def hold(*about):
        arrivals.put(about)
        released.wait(PATIENCE_SECONDS)

    server.before_answering = hold
    try:
        yield arrivals.get(timeout=PATIENCE_SECONDS)
    finally:
        server.before_answering = usual
        released.set()


def rules(violations):
    return {violation.rule for violation in violations}


@pytest.mark.environment(
    **QUICK, SYNCSTEAD_DELIVERY_RETRY_SECONDS="0.01", SYNCSTEAD_LEASE_SECONDS="2"
)
def test_deliveries_and_the_past_agree_with_the_mirror_under_faults(app, workspace_id, processes):
    service = InThisProcess(app, create_token(app, workspace_id, "admin"))
    workers = {queue: processes.worker(queue) for queue in ("short", "syncs")}
    processes.scheduler()
    interrupted = []

    def kill_and_replace(queue):
        workers[queue].kill()
        workers[queue] = processes.worker(queue)

    def kill_in_mid_delivery():
        enough = len(proof.receiver.accepted) + 40
        processes.wait_until(lambda: len(proof.receiver.accepted) >= enough)
        with holding_an_answer(proof.receiver) as [change]:
            kill_and_replace("short")
        interrupted.append(change["id"])

    with Proof(service, SEED, chance_of_failure=0.04, seconds_between_bursts=0.3) as proof:
        proof.begin()
        for _ in range(2):
            kill_in_mid_delivery()
            # As if its 13 seconds were over. Only the last lease is waited out.
            run_sql(app, "UPDATE subscription SET leased_until = now()")
            with holding_an_answer(proof.pulled):
                kill_and_replace("syncs")
        proof.wait_for_enough(FEWEST_OF_EACH_KIND)
        kill_in_mid_delivery()
        proof.stop_writing()
        proof.finish()

    print(*proof.counts().items(), sep="\n")
    if proof.violations:
        pytest.fail("\n".join(map(str, proof.violations)), pytrace=False)
    arrivals = [change["id"] for change in proof.receiver.accepted]
    assert [arrivals.count(change_id) > 1 for change_id in interrupted] == [True] * 3
    check_that_the_judge_notices_damage(proof)


def check_that_the_judge_notices_damage(proof):
    """With this run's own evidence, so that it is known to suffice for each rule."""
    firsts = judge.first_arrivals(proof.accepted)

    def without(change_type):
        return rules(proof.judge_deliveries([one for one in firsts if one["type"] != change_type]))

    for change_type in ("membership.added", "membership.removed", "resource.restored"):
        assert without(change_type) >= {judge.NOT_THE_LOG, judge.WRONG_MEMBERSHIPS}, change_type
    for change_type in ("access.granted", "access.revoked"):
        assert judge.WRONG_ACCESS in without(change_type), change_type
    late = rules(proof.judge_deliveries([*firsts[1:], firsts[0]]))
    assert late >= {judge.NOT_THE_LOG, judge.OUT_OF_ORDER}
    impostor = firsts[1] | {"id": firsts[0]["id"]}
    assert rules(proof.judge_deliveries([*firsts, impostor])) == {judge.REPEAT_DIFFERS}
    for slug, witness in proof.witnesses.items():
        first, *_, last = witness.snapshots
        at_another_time = witness.recall(replace(first, at=last.at, length=last.length))
        assert rules(judge.judge_past(slug, first, at_another_time)) == {judge.WRONG_PAST}
