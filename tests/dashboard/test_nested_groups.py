"""A group's page: by which path each member belongs, and the drawing of its nested groups."""

import re
from itertools import combinations

import pytest

from app.core.database import workspace_scope
from app.mirror.read.reader import Reader
from tests.support.dashboard import add_user, logged_in, text_of, words_in
from tests.support.faulty_upstream import group, user
from tests.support.rows_read import reading


@pytest.fixture
def mirrored(stage, upstream):
    def with_groups(**members):
        """Each is named by its id."""
        for name, ids in members.items():
            upstream.put("group", group(0, ids) | {"externalId": name, "displayName": name})
        stage.sync("group")

    return with_groups


def drawn(page):
    """The boxes' names, and each arrow as the names of the boxes at which it begins and ends."""
    pattern = r'<foreignObject x="(\d+)" y="(\d+)" width="(\d+)" height="(\d+)">(.*?)</a>'
    boxes = {
        words_in(name): tuple(map(int, place))
        for *place, name in re.findall(pattern, page.text, re.S)
    }

    def box_at(x, y):
        [name] = [n for n, (a, b, w, h) in boxes.items() if a <= x <= a + w and b <= y <= b + h]
        return name

    arrows = []
    for path in re.findall(r'<path class="line [^"]*" d="([^"]+)" marker-end', page.text):
        numbers = list(map(int, re.findall(r"-?\d+", path)))
        start = box_at(*numbers[:2])
        # Only a loop's curve is relative to its start.
        arrows.append((start, start if "c" in path else box_at(*numbers[-2:])))
    return set(boxes), sorted(arrows)


def test_diamonds_and_cycles_are_drawn_as_they_are_and_paths_are_named(
    admin, stage, upstream, mirrored
):
    upstream.put("user", user(1), user(2), user(3, active=False), user(4) | {"externalId": "twin"})
    stage.sync()
    nesting = {
        "top": ["own", "low", "aside"],
        "own": ["left", "right", "twin", "u-1", "gone"],
        "left": ["low", "right"],
        "right": ["low", "right", "u-2"],
        "low": ["u-3", "own"],
    }
    mirrored(**nesting, aside=[], twin=[], gone=["u-2"], alone=["u-1"])
    upstream.remove("group", "gone")
    stage.sync("group")

    page = admin.get(stage.resource_path("group", "own") + "?nested=true")

    arrows = sorted((a, b) for a, inner in nesting.items() for b in inner if b in nesting)
    assert drawn(page) == (set(nesting), arrows)
    text = text_of(page)
    assert "A dashed one closes a cycle" in text
    assert "is cut" not in text
    assert "User 1 user1@example.com direct" in text
    assert "User 2 user2@example.com through right" in text
    assert "User 3 Inactive user3@example.com through low › left" in text
    of_a_user = admin.read(stage.resource_path("user", "u-3") + "?nested=true")
    assert "low direct" in of_a_user
    assert "own through low › left" in of_a_user
    assert "How its groups nest" not in admin.read(stage.resource_path("group", "alone"))


def test_the_drawing_is_cut_where_there_are_too_many_and_says_so(admin, stage, mirrored):
    chain = {f"c{n}": [f"c{n + 1}"] for n in range(20)}
    wide = {f"w{n}": [] for n in range(60)}
    dense = {f"d{n}": [f"d{m}" for m in range(13)] for n in range(13)}
    mirrored(**chain, **wide, **dense, wide=list(wide))

    pages = {name: admin.get(stage.resource_path("group", name)) for name in ("c10", "wide", "d0")}

    assert all("This drawing is cut" in page.text for page in pages.values())
    assert drawn(pages["c10"])[0] == {f"c{n}" for n in range(4, 17)}
    assert "c4 is in groups that are not drawn" in text_of(pages["c10"])
    assert "c16 contains groups that are not drawn" in text_of(pages["c10"])
    assert len(drawn(pages["wide"])[0]) == 13
    assert len(drawn(pages["d0"])[1]) == 120
    corners = re.findall(r'<foreignObject (x="\d+" y="\d+")', pages["d0"].text)
    assert all(one != other for one, other in combinations(corners, 2))


def test_a_large_groups_users_are_not_read_and_a_share_sees_its_own_nesting(
    app, workspace_id, admin, stage, upstream, mirrored
):
    upstream.add_users(1500)
    stage.sync()
    everyone = [f"u-{n}" for n in range(1, 1501)]
    # `u-7` means the user, except where the users are not shared.
    mirrored(top=["all"], all=[*everyone, "team"], team=["u-1"], **{"u-7": []})
    path = stage.resource_path("group", "top")
    assert drawn(admin.get(path))[1] == [("all", "team"), ("top", "all")]

    with reading(app) as read, app.app_context(), workspace_scope(workspace_id):
        Reader().nesting_of(Reader().get(path.rpartition("/")[2], brief=True))
    assert read.rows < len(everyone)

    add_user(app, workspace="sales")
    stage.share("sales", "group")
    shared = logged_in(app, workspace="sales").get(path)
    assert drawn(shared)[1] == [("all", "team"), ("all", "u-7"), ("top", "all")]
