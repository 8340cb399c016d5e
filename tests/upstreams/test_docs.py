import shutil
import subprocess
import sys
from pathlib import Path

from app.upstreams.registry import UPSTREAMS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs" / "upstreams"


def write_tables(*arguments):
    command = [sys.executable, ROOT / "bin" / "write-settings-tables", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_settings_tables_are_current():
    done = write_tables("--check")
    assert done.returncode == 0, done.stderr


def test_a_table_that_is_behind_is_found_and_rewritten(tmp_path):
    page = shutil.copytree(DOCS, tmp_path / "docs") / "okta.md"
    current = page.read_text()
    page.write_text(current.replace("| `orgUrl` |", "| `oldName` |"))
    assert "okta.md" in write_tables("--check", page.parent).stderr
    write_tables(page.parent)
    assert page.read_text() == current


def test_the_overview_has_a_row_for_every_kind():
    lines = (DOCS / "README.md").read_text().splitlines()
    first_cells = " ".join(line.split("|")[1] for line in lines if line.startswith("|"))
    assert [name for name in UPSTREAMS if f"`{name}`" not in first_cells] == []
