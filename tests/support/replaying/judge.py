"""Holds deliveries and the past to the log and to snapshots. It only compares, and asks nothing."""

from collections import Counter, deque
from itertools import groupby, pairwise, zip_longest

from tests.support.lying.directory import GROUP, USER
from tests.support.lying.judge import Violation
from tests.support.replaying.model import Copy, access_in, memberships_in, pair_of
from tests.support.replaying.witness import time_of

UNVERIFIED = "a delivery's signature or id is wrong"
NOT_THE_LOG = "first arrivals are not the log's changes in the log's order"
OUT_OF_ORDER = "a change arrived before an earlier one"
REPEAT_DIFFERS = "a change came again with its id, but as another"
FOLLOWER_MISSED = "following the log while it grew gave other changes than reading it afterwards"
NO_NEWS = "a change tells what was already so"
WRONG_MEMBERSHIPS = "replayed changes do not give the mirror's memberships"
WRONG_ACCESS = "replayed access changes do not give the watched groups' active users"
WRONG_PAST = "the past differs from a snapshot"

BY_CLAIM = "membership.* by a user's groups"
BY_LIST = "membership.* by a group's members"
BY_NESTING = "access.* by nesting"


def connector_of(change):
    return change["data"]["collection"].partition(".")[0]


def first_arrivals(accepted):
    firsts = {}
    for change in accepted:
        firsts.setdefault(change["id"], change)
    return list(firsts.values())


def judge_arrivals(log, accepted, unverified):
    """`log` is all that should have arrived, without `access.*`."""
    for webhook_id in unverified:
        yield _violation(UNVERIFIED, webhook_id)
    firsts = first_arrivals(accepted)
    yield from _compare(NOT_THE_LOG, log, [one for one in firsts if not _is_access(one)])
    for one, following in pairwise(firsts):
        if (time_of(following), _is_access(following)) < (time_of(one), _is_access(one)):
            yield _violation(OUT_OF_ORDER, f"{_told(one)}, before {_told(following)}")
    by_id = {change["id"]: change for change in firsts}
    for change in accepted:
        if _told(change) != _told(by_id[change["id"]]):
            yield _violation(REPEAT_DIFFERS, f"{_told(by_id[change['id']])}, then {_told(change)}")


def judge_following(log, followed):
    return _compare(FOLLOWER_MISSED, log, followed)


def judge_replay(slug, watched, snapshots, accepted):
    """Replays onto the first snapshot, and compares at each of the others."""
    waiting = deque(_of_connector(slug, accepted))
    copy, applied = Copy(snapshots[0], watched), deque(maxlen=25)
    for snapshot in snapshots[1:]:
        while waiting and time_of(waiting[0]) <= snapshot.at:
            applied.append(_told(waiting[0]))
            if not copy.apply(waiting.popleft()):
                yield Violation(NO_NEWS, slug, applied[-1], list(applied))
        wrong = {
            WRONG_MEMBERSHIPS: copy.memberships ^ memberships_in(snapshot),
            WRONG_ACCESS: copy.access ^ access_in(snapshot, watched),
        }
        for rule, differing in wrong.items():
            if differing:
                yield Violation(rule, slug, f"at {snapshot.at}: {sorted(differing)}", list(applied))
        # The same difference would show in every later snapshot.
        if any(wrong.values()):
            return


def judge_past(slug, snapshot, recalled):
    for question, at, answer in recalled:
        if answer != snapshot.answers[question]:
            events = [f"then: {snapshot.answers[question]}"[:2000], f"now: {answer}"[:2000]]
            yield Violation(WRONG_PAST, slug, f"{': '.join(question)} at {at}", events)


def count_kinds(slug, first_snapshot, accepted):
    """What there was to judge: first arrivals by type, and by how they came about."""
    counts, copy = Counter(), Copy(first_snapshot, watched=())
    for _, changes in groupby(_of_connector(slug, accepted), time_of):
        commit, stated_before = list(changes), set(copy.stated)
        written = {c["data"]["collection"] for c in commit if c["type"].startswith("resource.")}
        cause = {f"{slug}.{USER}": BY_CLAIM, f"{slug}.{GROUP}": BY_LIST}
        for change in commit:
            copy.apply(change)
            counts[change["type"]] += 1
            if change["type"].startswith("membership.") and len(written) == 1:
                counts[cause[min(written)]] += 1
            elif _is_access(change):
                counts[BY_NESTING] += pair_of(change) not in stated_before | copy.stated
    return counts


def _of_connector(slug, accepted):
    return [change for change in first_arrivals(accepted) if connector_of(change) == slug]


def _compare(rule, expected, found):
    """Only the first difference, since it shifts all that follows."""
    for index, (one, other) in enumerate(zip_longest(map(_told, expected), map(_told, found))):
        if one != other:
            yield _violation(rule, f"number {index} is {other}, not {one}")
            return


def _is_access(change):
    return change["type"].startswith("access.")


def _told(change):
    """Without the member's name and resource id, which are looked up when a change is read."""
    data = change["data"]
    about = pair_of(change) if "member" in data else (data["externalId"], data["changes"])
    return f"{change['timestamp']} {change['type']} {data['collection']} {about} {change['id']}"


def _violation(rule, detail):
    return Violation(rule, "the change log", detail, [])
