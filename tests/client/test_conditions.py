from functools import reduce

import pytest

from syncstead_client.conditions import UNKNOWN, Facts, Undecidable, holds

VALUES = {
    "n": 5,
    "name": "ada",
    "yes": True,
    "null": None,
    "nan": float("nan"),
    "tags": ["a", "b"],
    "partial": ["a", UNKNOWN],
    "nested": {"path": "a.b.c"},
}
FACTS = Facts(VALUES, {"7": "a.b"})


def var(path):
    return {"var": path}


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (False, False),
        (var("yes"), True),
        ({"==": [var("n"), 5.0]}, True),
        ({"===": [var("tags.1"), "b"]}, True),
        ({"!=": [var("name"), "Ada"]}, True),
        ({"!==": [{"var": ["absent", 3]}, 3]}, False),
        ({"<": [1, var("n"), 5]}, False),
        ({"<=": [1, var("n"), 5]}, True),
        ({">": ["2026-01-05T10:00:00Z", "2026-01-05T11:00:00+02:00"]}, True),
        ({">=": ["2026-01-05T10:00:00Z", "2026-01-06"]}, False),
        ({"and": [True, {"!": False}, {"!!": var("tags")}]}, True),
        ({"or": [False, {"!!": [[]]}, {"!!": ""}]}, False),
        ({"or": [True, var("absent")]}, True),
        ({"if": [var("yes"), False, var("absent")]}, False),
        ({"in": ["b", var("tags")]}, True),
        ({"in": ["c", var("tags")]}, False),
        ({"in": ["a", var("partial")]}, True),
        ({"in": ["da", var("name")]}, True),
        ({"under": [var("nested.path"), {"org_unit_path": 7}]}, True),
        ({"under": ["a.b", "a.b"]}, True),
        ({"under": ["a.bc", "a.b"]}, False),
        ({"under": ["a", "a.b"]}, False),
        ({"under": [["x", "a.b"], var("partial")]}, True),
        ({"under": ["a", []]}, False),
    ],
)
def test_a_condition_that_can_be_decided_is(condition, expected):
    assert holds(condition, FACTS) is expected


@pytest.mark.parametrize(
    "condition",
    [
        {},
        "yes",
        1,
        var("name"),
        var("absent"),
        var("name.__class__"),
        {"var": 1},
        {"and": []},
        {"==": [1]},
        {"==": [1, 1], "!=": [1, 2]},
        {"==": [var("absent"), var("also_absent")]},
        {"==": [var("null"), None]},
        {"==": [var("yes"), 1]},
        {"!=": [var("n"), "5"]},
        {"!=": [var("nan"), 1]},
        {"!=": [var("tags"), "a"]},
        {"<": [var("absent"), 5]},
        {"<": ["10", "9"]},
        {"<": [True, 2]},
        {"or": [True, {"eval": "1"}]},
        {"or": [var("absent"), True]},
        {"in": ["b", var("partial")]},
        {"in": ["", var("name")]},
        {"in": [1, var("n")]},
        {"under": ["b", var("partial")]},
        {"under": ["a", ""]},
        {"under": ["a", {"org_unit_path": "8"}]},
        reduce(lambda inner, _: {"!": inner}, range(5000), True),
    ],
    ids=lambda _: "",
)
def test_what_cannot_be_decided_stays_so_when_negated(condition):
    for form in (condition, {"!": [condition]}):
        with pytest.raises(Undecidable):
            holds(form, FACTS)
