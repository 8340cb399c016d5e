import json
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from app.core.settings import Settings
from tests.support.commands import CHECKOUT, clean_environment

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]


def pins_in(name):
    return [Requirement(line) for line in (CHECKOUT / name).read_text().splitlines()]


@pytest.mark.parametrize(
    ("name", "extras"),
    [
        ("requirements.txt", []),
        ("requirements-embedded.txt", ["embedded"]),
        ("requirements-dev.txt", ["embedded", "dev"]),
    ],
)
def test_the_pins_satisfy_the_project_and_are_the_ones_tested(name, extras):
    pins = pins_in(name)
    versions = {pin.name: next(iter(pin.specifier)).version for pin in pins}
    wanted = [text for extra in extras for text in PROJECT["optional-dependencies"][extra]]
    for requirement in map(Requirement, PROJECT["dependencies"] + wanted):
        assert versions[canonicalize_name(requirement.name)] in requirement.specifier
    tested = {(pin.name, pin.specifier) for pin in pins_in("requirements-dev.txt")}
    assert {(pin.name, pin.specifier) for pin in pins} <= tested


def test_app_json_scales_every_lasting_process_and_sets_valid_settings():
    manifest = json.loads((CHECKOUT / "app.json").read_text())
    processes = {
        line.partition(":")[0] for line in (CHECKOUT / "Procfile").read_text().splitlines()
    }
    assert set(manifest["formation"]) == processes - {"release"}
    variables = {name: entry.get("value", "generated") for name, entry in manifest["env"].items()}
    settings = Settings.from_environment({"DATABASE_URL": "x", "REDIS_URL": "x", **variables})
    assert (settings.trusted_proxies, settings.redis_tls_verify) == (1, False)


def test_the_gunicorn_master_does_not_import_the_driver_before_gevent_has_patched():
    script = "import sys, app.cli.gunicorn_config; sys.exit('psycopg' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=CHECKOUT, check=True)


def test_the_commands_page_names_every_setting():
    page = (CHECKOUT / "docs" / "commands.md").read_text()
    names = [name.upper() for name in Settings.__dataclass_fields__]
    assert [n for n in names if f"`{n}`" not in page and f"`SYNCSTEAD_{n}`" not in page] == []


def test_a_skip_fails_a_run_that_forbids_skips(tmp_path):
    (tmp_path / "test_one.py").write_text("import pytest\ndef test_it(): pytest.skip('no slapd')")
    command = [sys.executable, "-m", "pytest", "-p", "tests.support.no_skips"]
    environment = clean_environment(PYTHONPATH=str(CHECKOUT), PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "No test may be skipped in this run. Skipped: no slapd" in result.stdout
