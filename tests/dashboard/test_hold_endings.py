"""A hold opens in full, and once it has ended its page says how."""

import re

import pytest

from tests.support.dashboard import fields_on, logged_in, text_of
from tests.support.faulty_upstream import group


@pytest.fixture
def hold(stage, upstream):
    upstream.add_users(6)
    stage.sync(removalGuard={"maxCount": 0})
    return f"{stage.path}/collections/user/hold"


def lose(stage, upstream, external_id):
    upstream.remove("user", external_id)
    stage.sync()


def form_of(visit, hold, decision):
    """Opens the page now, and gives a function that presses the button later."""
    page = visit.get(hold)
    page.set_data(re.search(rf'action="{hold}/{decision}".*?</form>', page.text, re.S)[0])
    fields = fields_on(page)
    return lambda: visit.post(f"{hold}/{decision}", fields, follow_redirects=True)


def test_a_late_decision_says_what_became_of_its_own_hold(app, admin, stage, upstream, hold):
    operator = logged_in(app, "operator")
    lose(stage, upstream, "u-1")
    late, later, latest = (form_of(admin, hold, "dismiss") for _ in range(3))
    form_of(operator, hold, "approve")()
    approved = (
        r"so you dismissed nothing\. It was approved by operator@default.example "
        r"(just now|\d+ seconds ago), which applied 1 removal\."
    )

    answer = late()
    assert re.search(approved, text_of(answer))
    assert re.search(r'role="status">\s*<div class="notice warning"', answer.text)

    lose(stage, upstream, "u-2")
    assert re.search(f"{approved} Another hold has begun since", text_of(later()))
    form_of(admin, hold, "dismiss")()
    page = text_of(latest())
    assert re.search(approved, page)
    assert "The last hold has ended. It was dismissed by admin@default.example" in page


def test_an_older_decision_is_not_taken_for_the_end_of_a_later_hold(admin, stage, upstream, hold):
    assert "last hold" not in admin.read(hold)
    lose(stage, upstream, "u-1")
    form_of(admin, hold, "approve")()
    lose(stage, upstream, "u-2")
    late = form_of(admin, hold, "approve")
    upstream.add_users(6)
    stage.sync()

    page = text_of(late())
    assert "so you approved nothing. Nobody approved or dismissed it." in page
    assert "It was approved" not in page

    lose(stage, upstream, "u-3")
    with stage.mirror() as mirror:
        mirror.configure(filterRules={"emailDomains": ["example.com"]})
    assert "It was dropped when the rules or settings were changed" in admin.read(hold)


def test_all_members_of_an_emptied_group_can_be_read(admin, stage, upstream):
    upstream.add_users(12)
    stage.sync()
    for members in ([f"u-{n}" for n in range(1, 13)], []):
        upstream.put("group", group(1, members))
        stage.sync("group", massChanges="hold", removalGuard={"maxCount": 1})
    hold = f"{stage.path}/collections/group/hold"
    whole = re.search(r'href="([^"]+)">and 4 more', admin.get(hold).text)[1]

    assert re.search("Would leave 12 .* User 9 user u-9", admin.read(whole))

    form_of(admin, hold, "dismiss")()
    assert "No change to this resource is held" in text_of(admin.get(whole, follow_redirects=True))
