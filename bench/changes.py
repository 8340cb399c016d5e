"""Deliveries to subscriptions, and the past, on a pushed directory of 10,000 users.

The group `everyone` lists them all. `company` has them through 10 departments of 10 teams each.
"""

import random
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from statistics import median

from bench.deployment import Deployment, running_deployment
from bench.followed import Followed, Json, require, user
from bench.receiver import Receiver, subscribed
from bench.report import p95_ms, report

_USERS, _TEAM_SIZE, _TEAMS_IN_A_DEPARTMENT = 10_000, 100, 10
_TEAMS = _USERS // _TEAM_SIZE
_DEPARTMENTS = _TEAMS // _TEAMS_IN_A_DEPARTMENT
_SAMPLES = 40
_SOON = ("under", 2000)


def measure_changes() -> None:
    with running_deployment() as deployment:
        pushed = Followed(deployment.api)
        _load(pushed)
        deployment.come_to_rest()
        loaded_at = datetime.now(UTC).isoformat()
        company = [{"connector": pushed.slug, "externalId": "company"}]
        with subscribed(deployment, groups=company) as receiver:
            _rate(pushed, receiver)
            _delays(pushed, receiver)
            _beside_a_hanging_receiver(deployment, pushed, receiver)
        _let_a_fifth_leave(pushed)
        deployment.come_to_rest()
        # Nested groups are among the transitive members.
        for group, transitive, total in (
            ("everyone", False, _USERS),
            ("company", True, _USERS + _TEAMS + _DEPARTMENTS),
        ):
            found = deployment.call("GET", f"/api/connectors/{pushed.slug}/resources/group/{group}")
            path = f"/api/resources/{found['id']}/members"
            _past(deployment, path, transitive, loaded_at, total)
            _periods(deployment, path, transitive)


def _load(pushed: Followed) -> None:
    pushed.push("user", [user(number) for number in range(_USERS)])
    groups = [
        *(_team(number) for number in range(_TEAMS)),
        *(_department(number) for number in range(_DEPARTMENTS)),
        _group("company", (f"department-{number}" for number in range(_DEPARTMENTS))),
        _group("everyone", (f"u-{number}" for number in range(_USERS))),
    ]
    pushed.push("group", groups)


def _rate(pushed: Followed, receiver: Receiver) -> None:
    """From the first commit to the last arrival, so the writing competes with the sending."""
    renamed = [user(n) | {"displayName": f"Renamed {n}"} for n in range(0, _USERS, 2)]
    pushed.push("user", renamed)
    first, *_, last = receiver.take("resource.updated", len(renamed))
    rate = len(renamed) / (last.arrived_at - first.committed_at)
    report("Deliveries of 5,000 changes to one receiver", rate, "a second", ("at least", 200))


def _delays(pushed: Followed, receiver: Receiver) -> None:
    seconds = [_deactivate(pushed, receiver, number) for number in range(_SAMPLES)]
    report("From commit to delivery, a deactivation, p95", p95_ms(seconds), "ms", _SOON)

    seconds = []
    for number in range(1, _SAMPLES + 1):
        _push_at_a_random_moment(pushed, "group", _team(number, leavers=1))
        seconds.append(receiver.take("access.revoked")[0].delay)
    name = "From commit to `access.revoked`, a user leaves a team two levels down, p95"
    report(name, p95_ms(seconds), "ms", _SOON)

    seconds = []
    for _ in range(_SAMPLES // 2):
        _push_at_a_random_moment(pushed, "group", _department(_DEPARTMENTS - 1, leavers=1))
        seconds.append(receiver.take("access.revoked", _TEAM_SIZE)[-1].delay)
        pushed.push("group", [_department(_DEPARTMENTS - 1)])
        receiver.take("access.granted", _TEAM_SIZE)
    name = "From commit to the last `access.revoked`, a team of 100 leaves a department, p95"
    report(name, p95_ms(seconds), "ms", _SOON)


def _beside_a_hanging_receiver(
    deployment: Deployment, pushed: Followed, receiver: Receiver
) -> None:
    with subscribed(deployment, hangs=True) as hanging:
        _deactivate(pushed, receiver, _SAMPLES)
        hanging.take("resource.updated")
        # Its request hangs for ten seconds, which is about as long as these few take.
        seconds = [_deactivate(pushed, receiver, _SAMPLES + n) for n in range(1, 21)]
    report("A deactivation's delivery while another receiver hangs, p95", p95_ms(seconds), "ms")


def _deactivate(pushed: Followed, receiver: Receiver, number: int) -> float:
    record = user(number)
    record["attributes"]["active"] = False
    _push_at_a_random_moment(pushed, "user", record)
    delay = receiver.take("user.deactivated")[0].delay
    # It follows, and must not be taken for a later measure's.
    receiver.take("access.revoked")
    return delay


def _push_at_a_random_moment(pushed: Followed, resource_type: str, record: Json) -> None:
    """Otherwise each commit would fall at the same point between two of the worker's polls."""
    time.sleep(random.uniform(0, 0.25))
    pushed.push(resource_type, [record])


def _let_a_fifth_leave(pushed: Followed) -> None:
    teams = [_team(number, leavers=_TEAM_SIZE // 5) for number in range(_TEAMS)]
    staying = (member for team in teams for member in team["attributes"]["members"])
    pushed.push("group", [*teams, _group("everyone", staying)])


def _past(deployment: Deployment, path: str, transitive: bool, at: str, total: int) -> None:
    """By now half of the members have changed, and a fifth have left."""
    for page_size in (100, 1000):
        seconds = []
        for sample in range(_SAMPLES):
            page = 1 + sample * (_USERS // page_size) // _SAMPLES
            query = {"at": at, "transitive": str(transitive).lower(), "pageSize": str(page_size)}
            began = time.perf_counter()
            answer = deployment.api.get(path, params=query | {"page": str(page)})
            seconds.append(time.perf_counter() - began)
            body = answer.raise_for_status().json()
            require((body["total"], len(body["data"])) == (total, page_size), "the past is short")
        name = f"`?at=` on {_kind(transitive)} group of 10,000, a page of {page_size:,}, p95"
        report(name, p95_ms(seconds), "ms", ("under", 500))


def _periods(deployment: Deployment, path: str, transitive: bool) -> None:
    seconds, query = [], {"format": "csv", "transitive": str(transitive).lower()}
    for _ in range(5):
        began = time.perf_counter()
        answer = deployment.api.get(f"{path}/periods", params=query).raise_for_status()
        seconds.append(time.perf_counter() - began)
        require(len(answer.text.splitlines()) > _USERS, "periods are missing")
    report(f"Periods of {_kind(transitive)} group of 10,000 as CSV, median", median(seconds), "s")


def _kind(transitive: bool) -> str:
    return "a nested" if transitive else "a flat"


def _team(number: int, leavers: int = 0) -> Json:
    members = range(number * _TEAM_SIZE + leavers, (number + 1) * _TEAM_SIZE)
    return _group(f"team-{number}", (f"u-{member}" for member in members))


def _department(number: int, leavers: int = 0) -> Json:
    size = _TEAMS_IN_A_DEPARTMENT
    teams = range(number * size + leavers, (number + 1) * size)
    return _group(f"department-{number}", (f"team-{team}" for team in teams))


def _group(external_id: str, members: Iterable[str]) -> Json:
    attributes = {"members": list(members)}
    return {"externalId": external_id, "displayName": external_id, "attributes": attributes}
