"""The questions that applications ask, over HTTP, of a company and of one a tenth its size."""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from http.client import HTTPConnection
from itertools import cycle, pairwise
from typing import Any, NamedTuple
from urllib.parse import urlencode

import orjson

from bench.company import Company, User, folded
from bench.deployment import Deployment, running_deployment
from bench.directory import Listings, serving_directory
from bench.names import DEPARTMENTS
from bench.openldap import OpenLdap, running_openldap
from bench.questions import RESOURCES, SLUG, Question, Questions, ids_in
from bench.report import p95_ms, report, report_absence

_ENOUGH_REQUESTS, _MOST_REQUESTS = 30, 200
_USUAL_SECONDS_FOR_A_ROW, _MOST_SECONDS_FOR_A_ROW = 4, 20
_TIMED_PAGE_SIZE, _LARGEST_PAGE_SIZE = 100, 1000
_FEWEST_TIMED_PAGES = 60
_LONGEST_UPKEEP_SECONDS = 90

_ORDERS: dict[str, Callable[[Any], Any]] = {
    "displayName": lambda resource: folded(resource["displayName"]),
    "externalId": lambda resource: resource["externalId"],
    "updatedAt": lambda resource: datetime.fromisoformat(resource["updatedAt"]),
}


class _Walk(NamedTuple):
    path: str
    query: dict[str, str]
    users: Sequence[User]


class _Application:
    """Has a token that can only read. Each method gives the times of one row, in seconds."""

    def __init__(self, deployment: Deployment, company: Company) -> None:
        self.company, self.questions = company, Questions(company)
        self._host = deployment.url.removeprefix("http://")
        made = deployment.call(
            "POST", "/api/tokens", {"name": "application", "scopes": ["connector:read"]}
        )
        self._headers = {"Authorization": f"Bearer {made['token']}"}
        all_staff = deployment.call("GET", f"{RESOURCES}/group/{company.all_staff.id}")
        self._members = f"/api/resources/{all_staff['id']}/members"
        self.addresses = [self.questions.address_with_owner() for _ in range(_MOST_REQUESTS)]

    def find_by_address(self) -> list[float]:
        return self._ask_each(iter([self.questions.by_address(*one) for one in self.addresses]))

    def ask(self, kind: Callable[[Questions], Question]) -> list[float]:
        return self._ask_each(kind(self.questions) for _ in range(_MOST_REQUESTS))

    def walk_everyone(self, sort: str) -> list[float]:
        return self._walk_each(
            [_Walk(RESOURCES, {"type": "user", "sort": sort}, self.company.users)]
        )

    def walk_departments(self) -> list[float]:
        return self._walk_each(
            [
                _Walk(
                    RESOURCES,
                    {"type": "user", "filter": f'profile.department eq "{name}"'},
                    [user for user in self.company.users if user.department == name],
                )
                for name in DEPARTMENTS
            ]
        )

    def walk_members(self) -> list[float]:
        return self._walk_each([_Walk(self._members, {}, self.company.users)])

    def _ask_each(self, questions: Iterator[Question]) -> list[float]:
        """A slow kind is asked less often, so that the whole takes a bounded time."""
        times, answers = [], []
        with self._connected() as connection:
            for question in questions:
                seconds, answer = self._request(connection, question.path, question.body)
                times.append(seconds)
                answers.append((question, answer))
                has_enough = len(times) >= _ENOUGH_REQUESTS
                if sum(times) > (
                    _USUAL_SECONDS_FOR_A_ROW if has_enough else _MOST_SECONDS_FOR_A_ROW
                ):
                    break
        for question, answer in answers:
            if not question.is_right(orjson.loads(answer)):
                raise RuntimeError(f"{question.path} was answered wrongly: {_excerpt(answer)}")
        return times

    def _walk_each(self, walks: Sequence[_Walk]) -> list[float]:
        times: list[float] = []
        with self._connected() as connection:
            for walk in cycle(walks):
                times += self._walk(connection, walk)
                if len(times) >= _FEWEST_TIMED_PAGES:
                    break
        return times

    def _walk(self, connection: HTTPConnection, walk: _Walk) -> list[float]:
        """Times pages at even depths, and covers the ground between them in untimed strides."""
        sort = walk.query.get("sort")
        stride = min(len(walk.users) // _FEWEST_TIMED_PAGES - _TIMED_PAGE_SIZE, _LARGEST_PAGE_SIZE)
        timed: dict[str, Any] = {"pageSize": _TIMED_PAGE_SIZE}
        brief = {"fields": ",".join(_ORDERS)} if walk.path == RESOURCES else {}
        untimed = [{"pageSize": stride, **brief}] if stride > 0 else []
        times, ids, keys, position = [], [], [], {}
        for step in cycle([timed, *untimed]):
            path = f"{walk.path}?{urlencode(walk.query | step | position)}"
            seconds, answer = self._request(connection, path)
            page = orjson.loads(answer)
            if step is timed:
                times.append(seconds)
            ids += ids_in(page)
            keys += map(_ORDERS[sort], page["data"]) if sort else ()
            if not page["nextCursor"] or not page["data"] or len(ids) > len(walk.users):
                break
            position = {"cursor": page["nextCursor"]}
        if sorted(ids) != sorted(user.id for user in walk.users):
            raise RuntimeError(f"A walk of {walk.path} {walk.query} did not give each user once.")
        if any(earlier > later for earlier, later in pairwise(keys)):
            raise RuntimeError(f"A walk by {sort} was out of order.")
        return times

    @contextmanager
    def _connected(self) -> Iterator[HTTPConnection]:
        """With the standard library's client, which adds the least time of its own."""
        with closing(HTTPConnection(self._host, timeout=60)) as connection:
            connection.connect()
            yield connection

    def _request(
        self, connection: HTTPConnection, path: str, body: Any = None
    ) -> tuple[float, bytes]:
        method, content = ("POST", orjson.dumps(body)) if body else ("GET", None)
        started = time.perf_counter()
        connection.request(method, path, content, self._headers)
        reply = connection.getresponse()
        answer = reply.read()
        seconds = time.perf_counter() - started
        if reply.status != 200:
            raise RuntimeError(f"{path} answered {reply.status}: {_excerpt(answer)}")
        return seconds, answer


class _Row(NamedTuple):
    name: str
    target_ms: int | None
    measure: Callable[[_Application], list[float]]


def _asking(name: str, target_ms: int | None, kind: Callable[[Questions], Question]) -> _Row:
    return _Row(name, target_ms, lambda application: application.ask(kind))


def _walking_everyone(sort: str) -> _Row:
    name = f"A page of {_TIMED_PAGE_SIZE} by cursor, `sort={sort}`"
    return _Row(name, 100, lambda application: application.walk_everyone(sort))


_BY_ADDRESS = _Row("By address", 10, _Application.find_by_address)
_AT_BOTH_SIZES = (
    _asking("Membership through five levels, by id", 10, Questions.member_by_id),
    _asking("Membership through five levels, by address", 10, Questions.member_by_address),
    _asking("Membership of a non-member, by id", 10, Questions.outsider_by_id),
    _asking("Membership of a non-member, by address", 10, Questions.outsider_by_address),
    _asking("`q`, a full name", 100, Questions.full_name),
    _asking("`q`, a family name", 100, Questions.family_name),
    _asking("`q`, three letters", 100, Questions.three_letters),
    _asking("`q`, an address's start", 100, Questions.start_of_address),
    _asking("`q`, one letter", 100, Questions.one_letter),
    _asking("`profile.department eq`", 100, Questions.department),
    _asking("`profile.userName eq`", 100, Questions.user_name),
    _asking("`profile.title co`", 100, Questions.part_of_title),
    *map(_walking_everyone, _ORDERS),
    _Row(
        f"A page of {_TIMED_PAGE_SIZE} by cursor, a department", 100, _Application.walk_departments
    ),
    _Row(f"A page of {_TIMED_PAGE_SIZE} by cursor, a group of all", 100, _Application.walk_members),
)
_AT_FULL_SIZE = (
    _asking("A lookup of 1,000 ids", 250, Questions.many_ids),
    _asking("A lookup of 1,000 addresses", 250, Questions.many_addresses),
    _asking("Any attribute, `eq`", 1500, Questions.cost_center),
    _asking("Any attribute, `gt`", 1500, Questions.created_after),
    _asking("`memberOf` a group at the top", None, Questions.within_top_group),
)


def measure_queries(users: int) -> None:
    """A shared machine's speed drifts, so figures that are compared are taken back to back."""
    with ExitStack() as stack:
        tenth, full = (stack.enter_context(_application_for(n)) for n in (users // 10, users))
        openldap = stack.enter_context(running_openldap(full.company.users))
        # Otherwise a search for cycles among the made-up users could fall into a request's time.
        gc.freeze()
        stack.callback(gc.unfreeze)
        by_address = _report_with_growth(_BY_ADDRESS, full, tenth)
        _report_reference(openldap, full.addresses[: len(by_address)], p95_ms(by_address))
        for row in _AT_BOTH_SIZES:
            _report_with_growth(row, full, tenth)
        for row in _AT_FULL_SIZE:
            _report(row, full)


def fill(deployment: Deployment, company: Company) -> None:
    """Syncs it into the connector `SLUG`, and lets the deployment come to rest."""
    size = len(company.users)
    with serving_directory(size, Listings(company.scim_users(), company.scim_groups())) as upstream:
        deployment.add_connector(SLUG, upstream)
        deployment.call("PUT", f"/api/connectors/{SLUG}/sync-config/group", {"enabled": False})
        deployment.sync(SLUG, added=size)
        deployment.sync(SLUG, "group", added=len(company.groups))
    _wait_for_roster(deployment, size)
    deployment.come_to_rest()


def _wait_for_roster(deployment: Deployment, members: int) -> None:
    """A worker puts a large group's members in order, after the sync that brought it."""
    deadline = time.monotonic() + _LONGEST_UPKEEP_SECONDS
    with deployment.as_superuser() as connection:
        while next(connection.execute("SELECT count(*) FROM roster_entry"))[0] < members:
            if time.monotonic() > deadline:
                raise RuntimeError("No worker put the group of all staff in order.")
            time.sleep(1)


@contextmanager
def _application_for(users: int) -> Iterator[_Application]:
    company = Company(users)
    with running_deployment() as deployment:
        fill(deployment, company)
        yield _Application(deployment, company)


def _report(row: _Row, application: _Application) -> list[float]:
    times = row.measure(application)
    target = ("under", row.target_ms) if row.target_ms else None
    report(f"{row.name}, p95 of {len(times)}", p95_ms(times), "ms", target)
    return times


def _report_with_growth(row: _Row, full: _Application, tenth: _Application) -> list[float]:
    smaller = p95_ms(row.measure(tenth))
    times = _report(row, full)
    name = f"… against {smaller:.1f} ms with {len(tenth.company.users):,} users"
    report(name, p95_ms(times) / smaller, "times", ("under", 2))
    return times


def _report_reference(
    openldap: OpenLdap | None, addresses: Sequence[tuple[str, User]], ours_ms: float
) -> None:
    name = "OpenLDAP's indexed search for the same addresses"
    if openldap is None:
        report_absence(name, "slapd is not installed")
        return
    theirs_ms = p95_ms([openldap.time_search(*one) for one in addresses])
    report(f"{name}, p95", theirs_ms, "ms")
    report("By address, against OpenLDAP", ours_ms / theirs_ms, "times")


def _excerpt(answer: bytes) -> str:
    """Both ends, since a list has its total after its data."""
    text = answer.decode()
    return text if len(text) < 1000 else f"{text[:500]} … {text[-500:]}"
