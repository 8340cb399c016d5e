"""Varied questions about a company, each with a check of its answer against the company itself."""

import random
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import urlencode

from bench.company import ENTERPRISE, Company, Group, User, folded, steps_to_groups, users_within
from bench.names import ROLES

SLUG = "company"
RESOURCES = f"/api/connectors/{SLUG}/resources"

_PAGE_SIZE = 20
_LOOKED_UP = 1000
_OF_THEM_UNKNOWN = 20
_LETTERS_TO_MATCH_ANYWHERE = 3


class Question(NamedTuple):
    path: str
    is_right: Callable[[Any], bool]
    body: dict[str, Any] | None = None


class Questions:
    """Values are those of a random user, so a common one is asked for more often."""

    def __init__(self, company: Company) -> None:
        self._company = company
        self._users = company.users
        self._chance = random.Random(2)

    def address_with_owner(self) -> tuple[str, User]:
        user = self._someone()
        return self._chance.choice(user.emails), user

    def by_address(self, address: str, owner: User) -> Question:
        return _listing({"email": address}, lambda: [owner])

    def member_by_id(self) -> Question:
        user, group = self._user_and_top_group(steps=len(self._company.levels))
        return _membership(user.id, user, group)

    def member_by_address(self) -> Question:
        user, group = self._user_and_top_group(steps=len(self._company.levels))
        return _membership(self._chance.choice(user.emails), user, group)

    def outsider_by_id(self) -> Question:
        user, group = self._user_and_top_group(steps=None)
        return _membership(user.id, user, group)

    def outsider_by_address(self) -> Question:
        user, group = self._user_and_top_group(steps=None)
        return _membership(self._chance.choice(user.emails), user, group)

    def full_name(self) -> Question:
        user = self._someone()
        spellings = (user.name, folded(user.name), f"{user.family_name}, {user.given_name}")
        typed = self._typed(self._chance.choice(spellings))

        def is_right(answer: Any) -> bool:
            first = [resource["displayName"] for resource in answer["data"][:1]]
            return typed.is_right(answer) and sorted(_words(*first)) == sorted(_words(user.name))

        return Question(typed.path, is_right)

    def family_name(self) -> Question:
        return self._typed(self._someone().family_name)

    def three_letters(self) -> Question:
        while not re.fullmatch("[a-z]{3}", start := self._some_name()[:3]):
            pass
        return self._typed(start)

    def one_letter(self) -> Question:
        return self._typed(self._some_name()[0])

    def start_of_address(self) -> Question:
        address, _ = self.address_with_owner()
        return self._typed(address[: self._chance.randint(6, 12)])

    def department(self) -> Question:
        wanted = self._someone().department
        return self._filter(
            f'profile.department eq "{wanted}"', lambda user: user.department == wanted
        )

    def user_name(self) -> Question:
        user = self._someone()
        return _listing({"filter": f'profile.userName eq "{user.user_name}"'}, lambda: [user])

    def part_of_title(self) -> Question:
        role = self._chance.choice(ROLES)
        return self._filter(f'profile.title co "{role.lower()}"', lambda user: role in user.title)

    def cost_center(self) -> Question:
        wanted = self._someone().cost_center
        return self._filter(
            f'attributes."{ENTERPRISE}".costCenter eq "{wanted}"',
            lambda user: user.cost_center == wanted,
        )

    def created_after(self) -> Question:
        """No search of a record's text can rule it out, as one can for `eq`."""
        since = self._someone().created
        return self._filter(
            f'attributes.meta.created gt "{since}"', lambda user: user.created > since
        )

    def within_top_group(self) -> Question:
        group = self._chance.choice(self._company.levels[0])
        return _listing({"memberOf": group.id}, lambda: users_within(group))

    def many_ids(self) -> Question:
        return self._lookup("externalIds", lambda user: user.id)

    def many_addresses(self) -> Question:
        return self._lookup("emails", lambda user: self._chance.choice(user.emails))

    def _someone(self) -> User:
        return self._chance.choice(self._users)

    def _some_name(self) -> str:
        return self._chance.choice(folded(self._someone().name).split())

    def _user_and_top_group(self, steps: int | None) -> tuple[User, Group]:
        """An active user, since an inactive one could be turned down without a look at a group."""
        while True:
            user, group = self._someone(), self._chance.choice(self._company.levels[0])
            if user.active and steps_to_groups(user).get(group) == steps:
                return user, group

    def _filter(self, text: str, holds: Callable[[User], bool]) -> Question:
        return _listing({"filter": text}, lambda: filter(holds, self._users))

    def _typed(self, text: str) -> Question:
        return _listing({"q": text}, lambda: self._found_by(text))

    def _found_by(self, text: str) -> Iterable[User]:
        found = self._searched_texts
        for word in _words(text):
            wanted = word if len(word) >= _LETTERS_TO_MATCH_ANYWHERE else f" {word}"
            found = {user: searched for user, searched in found.items() if wanted in searched}
        return found

    @cached_property
    def _searched_texts(self) -> dict[User, str]:
        return {
            user: " ".join(
                ["", *_words(user.name, user.user_name, user.employee_number, *user.emails)]
            )
            for user in self._users
        }

    def _lookup(self, field: str, key_of: Callable[[User], str]) -> Question:
        users = self._chance.sample(self._users, _LOOKED_UP - _OF_THEM_UNKNOWN)
        unknown = [f"nobody{number}@example.com" for number in range(_OF_THEM_UNKNOWN)]

        def is_right(answer: Any) -> bool:
            found_all = sorted(ids_in(answer)) == sorted(user.id for user in users)
            return found_all and sorted(answer["missing"]) == sorted(unknown)

        body = {"resourceType": "user", field: [*map(key_of, users), *unknown]}
        return Question(f"/api/connectors/{SLUG}/lookup", is_right, body)


def ids_in(answer: Any) -> list[str]:
    return [resource["externalId"] for resource in answer["data"]]


def _words(*texts: str) -> list[str]:
    plain = folded(" ".join(texts)).replace("'", "")
    return [word.strip(".") for word in re.findall("[^ ,-]+", plain)]


def _listing(query: dict[str, str], matches: Callable[[], Iterable[User]]) -> Question:
    def is_right(answer: Any) -> bool:
        expected, listed = {user.id for user in matches()}, ids_in(answer)
        is_full = len(listed) == len(set(listed)) == min(len(expected), _PAGE_SIZE)
        return answer["total"] == len(expected) and is_full and expected.issuperset(listed)

    return Question(f"{RESOURCES}?{urlencode({'type': 'user'} | query)}", is_right)


def _membership(named_as: str, user: User, group: Group) -> Question:
    def is_right(answer: Any) -> bool:
        reached = {one.id: one for one in steps_to_groups(user)}
        if group.id not in reached:
            return answer["isMember"] is False
        path = [user, *(reached.get(external_id) for external_id in answer["path"] or ())]
        is_unbroken = all(lower and upper in lower.groups for lower, upper in pairwise(path))
        return answer["isMember"] is True and is_unbroken and path[-1] is group

    query = urlencode({"member": named_as, "group": group.id})
    return Question(f"/api/connectors/{SLUG}/membership?{query}", is_right)
