import json
from datetime import UTC, datetime, timedelta

import pytest

from app.upstreams.errors import IncrementalRefused
from app.upstreams.okta_hooks import records_to_fetch
from tests.support.listing import Reader
from tests.support.scripted_upstream import group, user
from tests.support.simulators.base import private_key
from tests.support.simulators.okta import OktaSimulator

WATERMARK = datetime(2026, 1, 5, 10, tzinfo=UTC)
EARLIER = WATERMARK - timedelta(seconds=1)


@pytest.fixture
def okta():
    with OktaSimulator() as okta:
        yield okta


@pytest.fixture
def reader(okta):
    return Reader("okta", okta.token_settings())


def test_a_private_key_may_be_a_json_web_key(okta):
    okta.add_users(1)
    key = json.dumps(private_key("registered").as_dict(private=True))
    assert Reader("okta", okta.settings() | {"privateKey": key}).list().ids == ["u-1"]


def test_a_deprovisioned_user_is_the_same_in_full_and_incremental_lists_and_fetches(okta, reader):
    okta.put("user", user(1), modified=EARLIER)
    okta.put("user", user(2, active=False), modified=WATERMARK)
    fetched = reader.fetch("user", "u-2")
    assert fetched["attributes"]["status"] == "DEPROVISIONED"
    assert reader.list().by_id()["u-2"] == fetched
    assert reader.list(modified_since=WATERMARK).records == [fetched]


def test_a_change_of_membership_alone_is_listed_incrementally(okta, reader):
    okta.put("group", group(1, ["u-1"]), group(2), modified=EARLIER)
    okta.set_members("g-1", [], at=WATERMARK)
    (record,) = reader.list("group", modified_since=WATERMARK).records
    assert (record["externalId"], record["attributes"]["members"]) == ("g-1", [])


def test_a_refused_filter_asks_for_a_full_run(okta, reader):
    okta.fail(400)
    with pytest.raises(IncrementalRefused):
        reader.page("group", modified_since=WATERMARK)


def test_a_login_is_not_taken_for_an_id(okta, reader):
    okta.add_users(1)
    assert reader.fetch("user", "user1@example.com") is None


def test_a_nearly_spent_quota_is_left_to_other_applications(okta, reader):
    okta.add_users(25)
    okta.script(lambda _, page: page.headers.update(okta.quota_headers(300, 20)), page=1)
    okta.script(lambda _, page: page.headers.update(okta.quota_headers(30, 20)), page=2)
    assert len(reader.list().ids) == 25
    assert reader.waits == [(21, True)]


def test_a_hook_names_each_user_and_group_once():
    ada, apollo = {"id": "00u1", "type": "User"}, {"id": "00g1", "type": "UserGroup"}
    events = [
        {"eventType": "group.user_membership.add", "target": [ada, apollo]},
        {"eventType": "application.user_membership.add", "target": [{"id": "0oa1", "type": "App"}]},
        {"eventType": "user.lifecycle.deactivate", "target": [ada]},
    ]
    assert records_to_fetch({"data": {"events": events}}) == [("user", "00u1"), ("group", "00g1")]


@pytest.mark.parametrize(
    "events",
    [None, "text", [None], [{"target": 1}], [{"target": [[], {"type": "User", "id": "\x00"}]}]],
)
def test_an_unreadable_hook_names_nothing(events):
    assert records_to_fetch({"data": {"events": events}}) == []
    assert records_to_fetch(events) == []
