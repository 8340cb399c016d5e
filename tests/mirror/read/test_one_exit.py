"""Only the Reader selects resources for showing and builds their JSON. This checks the source."""

import re
from pathlib import Path

import app

ROOT = Path(app.__file__).parent

# They use the tables for something other than showing what is in them.
MAY_USE_THE_TABLES = {
    "dashboard/collections/holds.py": "hashes the ids of a hold",
    "feed/entries.py": "finds the positions in a page, and the ids of deletes",
    "ingest/webhooks/effects.py": "merges an event into the stored record",
    "ingest/webhooks/refetch.py": "checks that a fetched record is still the newest",
    "ingest/webhooks/waiting.py": "checks an event against the stored record before it waits",
    "ops/reshaping/log.py": "asks whether excluded memberships ever counted",
    "ops/reshaping/older_release.py": "finds the resources that have no profile",
    "ops/reshaping/past.py": "scrubs history and tombstones",
    "ops/retention.py": "deletes what has expired",
    "runs/fetching/recognition.py": "finds the resources that a listing may skip as unchanged",
    "runs/report.py": "stores the samples of a preview",
}


def modules_with(pattern, outside):
    sources = {str(path.relative_to(ROOT)): path.read_text() for path in ROOT.rglob("*.py")}
    return {
        name
        for name, source in sources.items()
        if not name.startswith(outside) and re.search(pattern, source)
    }


def test_no_other_module_selects_resources_or_their_history():
    in_sql = r"\b(FROM|JOIN) (connector_resource|resource_(history|search|tombstone))\b"
    model = r"(Resource|HistoryEntry|SearchEntry|Tombstone)"
    by_model = rf"\b{model}\.\w|[(,] ?{model}[,)]|\bfind_resource\("

    assert modules_with(f"{in_sql}|{by_model}", outside="mirror/") == set(MAY_USE_THE_TABLES)


def test_no_other_module_goes_around_the_reader():
    helpers = (
        r"\b(SELECT_ROWS|load_rows|rows_at|rows_in_order|rows_by_external_id|(all|page_of)_matches)\b"
        r"|cache\.(peek|read_through)|read(\.| import .*)history"
    )

    assert not modules_with(helpers, outside="mirror/read/")


def test_no_other_module_builds_the_json_of_a_resource():
    naming_its_fields = modules_with(r'"syncHash"|"syncedAt"|\bas_document\b', "mirror/read/")

    # These only know them as names: in a choice of fields, and in a record that is pushed.
    assert naming_its_fields == {"records/fields.py", "records/unknown_fields.py"}
