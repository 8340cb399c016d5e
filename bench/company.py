"""A made-up company with varied users and nested groups. The same size gives the same company."""

import random
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import accumulate, pairwise
from uuid import UUID

import orjson

from bench.names import DEPARTMENTS, FAMILY_NAMES, GIVEN_NAMES, TITLES

ENTERPRISE = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"
# With the group of all staff, these come to 5,000.
GROUPS_BY_LEVEL = (10, 50, 250, 1189, 3500)

_SHARE_INACTIVE = 0.05
_SHARE_WITH_SECOND_ADDRESS = 0.4
_SHARE_WITH_SECOND_PARENT = 0.05
_REPORTS_PER_MANAGER = 8
_COST_CENTERS = 400
_FOUNDED = datetime(2006, 1, 1, tzinfo=UTC)
_SECONDS_OF_HIRING = 20 * 365 * 24 * 3600


@dataclass(eq=False, slots=True)
class Group:
    id: str
    name: str
    # Those that it is directly in.
    groups: list["Group"] = field(default_factory=list, repr=False)
    members: list["User | Group"] = field(default_factory=list, repr=False)


@dataclass(eq=False, slots=True)
class User:
    id: str
    given_name: str
    family_name: str
    user_name: str
    emails: list[str]
    employee_number: str
    department: str
    title: str
    active: bool
    manager_id: str | None
    cost_center: str
    created: str
    groups: list[Group] = field(default_factory=list, repr=False)

    @property
    def name(self) -> str:
        return f"{self.given_name} {self.family_name}"


class Company:
    """Only the number of users varies, so whatever a question matches grows in step with it."""

    def __init__(self, size: int) -> None:
        chance = random.Random(1)
        self.levels = _nested_groups(chance)
        nested = [group for level in self.levels for group in level]
        self.all_staff = Group(_random_id(chance), "All staff")
        self.groups = [self.all_staff, *nested]
        self.users = _users(size, chance)
        for user in self.users:
            team, others = (
                chance.choice(self.levels[-1]),
                chance.sample(nested, chance.randint(1, 2)),
            )
            _join(user, [self.all_staff, team, *others])

    def scim_users(self) -> list[bytes]:
        return [_scim_user(user) for user in self.users]

    def scim_groups(self) -> list[bytes]:
        return [_scim_group(group) for group in self.groups]


def steps_to_groups(member: User | Group) -> dict[Group, int]:
    """Every group that it is in, with the number of groups on the shortest path there."""
    steps: dict[Group, int] = {}
    reached, step = member.groups, 1
    while reached:
        steps |= dict.fromkeys(reached, step)
        reached = [above for group in reached for above in group.groups if above not in steps]
        step += 1
    return steps


def users_within(group: Group) -> Iterator[User]:
    """Once for each path."""
    for member in group.members:
        if isinstance(member, Group):
            yield from users_within(member)
        else:
            yield member


def folded(name: str) -> str:
    """In lower case, without accents."""
    return unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()


def _random_id(chance: random.Random) -> str:
    """Ids in order would flatter every index."""
    return str(UUID(int=chance.getrandbits(128), version=4))


def _nested_groups(chance: random.Random) -> list[list[Group]]:
    levels = [
        [
            Group(_random_id(chance), f"{chance.choice(DEPARTMENTS)} {level}.{number}")
            for number in range(count)
        ]
        for level, count in enumerate(GROUPS_BY_LEVEL, 1)
    ]
    for upper, lower in pairwise(levels):
        for number, group in enumerate(lower):
            second = [chance.choice(upper)] if chance.random() < _SHARE_WITH_SECOND_PARENT else []
            _join(group, [upper[number % len(upper)], *second])
    return levels


def _join(member: User | Group, groups: list[Group]) -> None:
    member.groups = list(dict.fromkeys(groups))
    for group in member.groups:
        group.members.append(member)


def _users(size: int, chance: random.Random) -> list[User]:
    users: list[User] = []
    taken: Counter[str] = Counter()

    def unique(wanted: str) -> str:
        plain = re.sub("[^a-z.-]", "", wanted)
        taken[plain] += 1
        return plain if taken[plain] == 1 else f"{plain}{taken[plain]}"

    drawn = (_skewed(words, size, chance) for words in (GIVEN_NAMES, FAMILY_NAMES, DEPARTMENTS))
    for number, (given, family, department) in enumerate(zip(*drawn, strict=True)):
        user_name = unique(folded(given)[0] + folded(family))
        emails = [unique(f"{folded(given)}.{folded(family)}") + "@example.com"]
        if chance.random() < _SHARE_WITH_SECOND_ADDRESS:
            emails.append(f"{user_name}@example.org")
        created = _FOUNDED + timedelta(seconds=chance.randrange(_SECONDS_OF_HIRING))
        user = User(
            id=_random_id(chance),
            given_name=given,
            family_name=family,
            user_name=user_name,
            emails=emails,
            employee_number=f"{number:07}",
            department=department,
            title=chance.choice(TITLES),
            active=chance.random() >= _SHARE_INACTIVE,
            manager_id=users[(number - 1) // _REPORTS_PER_MANAGER].id if users else None,
            cost_center=f"CC-{chance.randrange(_COST_CENTERS):04}",
            created=f"{created:%Y-%m-%dT%H:%M:%SZ}",
        )
        users.append(user)
    return users


def _skewed(words: list[str], count: int, chance: random.Random) -> list[str]:
    """The first is about eleven times as common as the last."""
    weights = accumulate(1 / (rank + len(words) / 10) for rank in range(len(words)))
    return chance.choices(words, cum_weights=list(weights), k=count)


def _scim_user(user: User) -> bytes:
    manager = {"manager": {"value": user.manager_id}} if user.manager_id else {}
    return orjson.dumps(
        {
            "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User", ENTERPRISE],
            "id": user.id,
            "userName": user.user_name,
            "displayName": user.name,
            "name": {"givenName": user.given_name, "familyName": user.family_name},
            "title": user.title,
            "active": user.active,
            "userType": "Employee",
            "locale": "en-US",
            "timezone": "Europe/Paris",
            "emails": [
                {"value": email, "type": "work", "primary": email == user.emails[0]}
                for email in user.emails
            ],
            ENTERPRISE: {
                "employeeNumber": user.employee_number,
                "department": user.department,
                "costCenter": user.cost_center,
                **manager,
            },
            "meta": {
                "resourceType": "User",
                "created": user.created,
                "lastModified": "2026-01-05T10:00:00Z",
            },
        }
    )


def _scim_group(group: Group) -> bytes:
    members = [
        {"value": member.id, "type": "Group" if isinstance(member, Group) else "User"}
        for member in group.members
    ]
    return orjson.dumps({"id": group.id, "displayName": group.name, "members": members})
