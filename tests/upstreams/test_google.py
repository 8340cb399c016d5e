import pytest

from app.upstreams.errors import CursorExpired
from tests.support.listing import Reader
from tests.support.scripted_upstream import group
from tests.support.simulators.google import GoogleSimulator


@pytest.fixture
def google():
    with GoogleSimulator() as google:
        google.add_users(25)
        yield google


@pytest.fixture
def reader(google):
    return Reader("google", google.settings())


@pytest.mark.parametrize("reason", ["userRateLimitExceeded", "quotaExceeded", "rateLimitExceeded"])
def test_a_rate_limit_that_arrives_as_403_backs_off(google, reader, reason):
    google.throttle(reason=reason, times=3, page=2)
    assert len(reader.list().ids) == 25
    assert reader.waits == [(1, True), (2, True), (4, True)]


def test_a_page_without_a_list_is_followed_by_its_token(google, reader):
    google.reply({"kind": "admin#directory#users", "nextPageToken": "10"}, page=1)
    assert len(reader.list().ids) == 15


def test_an_expired_page_token_asks_for_a_new_start(reader):
    with pytest.raises(CursorExpired):
        reader.page(cursor="three days old")


def test_an_outside_member_without_an_id_is_listed_by_address(google, reader):
    google.put("group", group(1))
    google.reply({"members": [{"id": "u-1"}, {"email": "guest@example.org"}]}, kind="members")
    assert reader.fetch("group", "g-1")["attributes"]["members"] == ["u-1", "guest@example.org"]
