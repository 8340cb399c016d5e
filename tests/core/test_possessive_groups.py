"""Before 3.11.5, Python keeps what a failed round of `(?:...)*+` had consumed (CPython gh-100061).

`(?>...)*+` means the same, and is right in every version.
"""

import re

from tests.support.commands import CHECKOUT

_MARK = re.compile(r"\\.|\(\?>|\(|\)(?:[*+?]|\{[\d,]+\})\+|\)")


def plain_possessive_groups(source):
    open_groups = []
    for mark in _MARK.finditer(source):
        if mark[0].startswith("("):
            open_groups.append(mark)
        elif mark[0].startswith(")") and open_groups:
            opening = open_groups.pop()
            if mark[0] != ")" and opening[0] != "(?>":
                yield source[opening.start() : mark.end()]


def test_the_search_finds_them():
    source = r"re.compile('(?>a(b)\))*+ (?:c(?>d))++ (e)+')"

    assert list(plain_possessive_groups(source)) == ["(?:c(?>d))++"]


def test_every_possessive_group_is_atomic():
    files = [*CHECKOUT.glob("app/**/*.py"), *CHECKOUT.glob("client/src/**/*.py")]

    assert [one for file in files for one in plain_possessive_groups(file.read_text())] == []
