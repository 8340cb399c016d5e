"""The upstreams and the alert receiver, which stay at their addresses during an upgrade."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from tests.support.alerts import Receiver
from tests.support.faulty_upstream import FaultyUpstream, group, user

# SCIM records carry their time of change, so it is part of their hashes.
LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
PAGE_SIZE = 5
PAGES_BEFORE_THE_INTERRUPTION = 3


def _users(first, last, **attributes):
    return [user(number, **attributes) for number in range(first, last + 1)]


_ZOE = user(1, title="Ingénieure", badge=10**20, ratio=0.1) | {"displayName": "Zoë 李"}
_GROUPS = [group(1, ["u-1", "u-2"]), group(2, ["g-1", "u-3"])]
_OUTSIDER = user(99) | {"email": "user99@example.org"}
_WITHOUT_AN_ID = {"displayName": "Nobody"}

# What each connector's upstream holds, at its first sync and from then on.
AT_FIRST = {
    "staff": {"group": _GROUPS, "user": _users(1, 8)},
    "crm": {"group": _GROUPS, "user": [*_users(1, 4), _OUTSIDER, _WITHOUT_AN_ID]},
    "shrunk": {"user": _users(1, 14)},
    "locked-out": {"user": _users(1, 2)},
    "handed-back": {"user": _users(1, 24)},
    "crashed": {"user": _users(1, 24)},
}
LATER = AT_FIRST | {
    "staff": {"group": _GROUPS, "user": [_ZOE, *_users(2, 7)]},
    "shrunk": {"user": _users(1, 3)},
    "handed-back": {"user": _users(1, 23, title="Moved")},
    "crashed": {"user": _users(1, 23, title="Moved")},
}


@dataclass
class Surroundings:
    upstreams: dict
    receiver: Receiver

    def serve(self, directories):
        """Also ends all misbehaviour, and forgets the requests so far."""
        for slug, upstream in self.upstreams.items():
            upstream.heal()
            upstream.requests.clear()
            for resource_type, records in directories[slug].items():
                upstream.clear(resource_type)
                upstream.put(resource_type, *records, modified=LONG_AGO)
        self.receiver.requests.clear()

    def hire_a_newcomer(self):
        """The one change that an incremental run of `crm` should find."""
        self.upstreams["crm"].put("user", user(5))

    def hosts(self):
        servers = self.upstreams | {"alerts": self.receiver}
        return {name: f"127.0.0.1:{server.port}" for name, server in servers.items()}


@contextmanager
def running_surroundings():
    with ExitStack() as stack:
        upstreams = {slug: stack.enter_context(FaultyUpstream()) for slug in AT_FIRST}
        yield Surroundings(upstreams, stack.enter_context(Receiver()))
