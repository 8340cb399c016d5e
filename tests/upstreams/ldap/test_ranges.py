import pytest

from app.upstreams.errors import UpstreamError
from app.upstreams.ldap.entries import Entry
from app.upstreams.ldap.ranges import with_whole_ranges


def part(span, values, version=1):
    ranged = {f"member;range={span}": [value.encode() for value in values]} if span else {}
    return Entry("CN=big", {"usnchanged": [b"%d" % version], **ranged})


def members_from(first, *answers):
    """Reads the ranges from a controller that gives these answers, in this order."""
    remaining = iter(answers)
    return "".join(with_whole_ranges(first, lambda *_: next(remaining)).texts("member"))


def test_ranges_are_joined_until_one_ends_in_a_star():
    assert members_from(part("0-1", "ab"), part("2-3", "cd"), part("4-*", "e")) == "abcde"


def test_a_group_that_changes_midway_is_read_again_so_that_nobody_is_skipped():
    without_a = [part("2-*", "d", 2), part("0-1", "bc", 2), part("2-*", "d", 2)]

    assert members_from(part("0-1", "ab"), *without_a) == "bcd"


def test_a_group_that_never_holds_still_is_an_error():
    with pytest.raises(UpstreamError, match="kept changing"):
        members_from(*(part("0-1", "ab", version) for version in range(10)))


@pytest.mark.parametrize(
    "answer", [None, part(None, ""), part("3-*", "d"), part("2-4", "c"), part("0-1", "ab")]
)
def test_a_missing_or_wrong_range_is_an_error_and_not_a_smaller_group(answer):
    with pytest.raises(UpstreamError, match="Could not read every member value of CN=big"):
        members_from(part("0-1", "ab"), answer)
