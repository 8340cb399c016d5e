"""Lists, search and export."""

import csv
import io
import json

import pytest

from app.core.paging import Paging
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from tests.support.faulty_upstream import group, user


def named(*names):
    return [{"externalId": f"id{number}", "displayName": name} for number, name in enumerate(names)]


def names(mirror, paging=None, **wanted):
    collections = Reader().connector(mirror.id).collections
    found = Reader().matching(collections, Query(**wanted), paging or Paging())
    return [resource.display_name for resource in found.items], found.total


def exported(mirror, file_format, **wanted):
    collections = Reader().connector(mirror.id).collections
    return b"".join(Reader().export(collections, Query(**wanted), file_format).chunks).decode()


@pytest.mark.parametrize(
    ("search", "found"),
    [
        ("%", ["100% sure"]),
        ("0% s", ["100% sure"]),
        ("_", ["a_b"]),
        ("a_b", ["a_b"]),
        ("\\", ["a\\b/c"]),
        ("a\\b/", ["a\\b/c"]),
        ("élodie", ["ÉLODIE"]),
        ("e\u0301lodie", ["ÉLODIE"]),
        ("STRASSE", ["Straße"]),
        ("ID3", ["axb"]),
        ("user1@", ["User 1"]),
        ("\0", []),
    ],
)
def test_a_search_is_a_literal_substring_in_any_letter_case(mirror, search, found):
    mirror.write("user", user(1), *named("100% sure", "a_b", "a\\b/c", "axb", "ÉLODIE", "Straße"))

    assert names(mirror, search=search) == (found, len(found))


@pytest.mark.parametrize("search", ["", "e"])
def test_pages_run_through_all_types_by_name_from_either_end(mirror, search):
    mirror.write("user", *named("zed", "Émile", "bea", "Eve"))
    mirror.write("group", *named("Ace", "fe", "De"))

    pages = [names(mirror, Paging(page, 3), search=search) for page in range(1, 5)]

    assert [found for found, _ in pages] == [
        ["Ace", "bea", "De"],
        ["Émile", "Eve", "fe"],
        ["zed"],
        [],
    ]
    assert {total for _, total in pages} == {7}


def test_lists_follow_renames_stale_marks_and_deletions(mirror):
    mirror.write("user", *named("a", "b", "c"))
    mirror.write("user", *named("z"), stale_ids=["id1"], deleted_ids=["id2"])

    assert names(mirror) == (["b", "z"], 2)
    assert names(mirror, stale=True) == (["b"], 1)
    assert names(mirror, stale=False, search="z") == (["z"], 1)
    assert names(mirror, search="a") == ([], 0)


def test_an_export_holds_every_match_once(mirror):
    mirror.write("user", *map(user, range(2500)))
    mirror.write("group", group(1, ["u-1"]))

    lines = [json.loads(line) for line in exported(mirror, "jsonl").splitlines()]

    assert len({line["id"] for line in lines}) == len(lines) == 2501
    assert exported(mirror, "jsonl", search="group 1").count("\n") == 1


def test_a_csv_export_keeps_formulas_as_text(mirror):
    formulas = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1"]
    mirror.write("user", *named(*formulas, 'plain, "quoted"\nname'))

    rows = csv.DictReader(io.StringIO(exported(mirror, "csv")))

    expected = [*(f"'{formula}" for formula in formulas), 'plain, "quoted"\nname']
    assert [row["displayName"] for row in rows] == expected
