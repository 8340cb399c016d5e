"""The released commit, installed with its own pins."""

import shutil
import subprocess

from tests.support.commands import CHECKOUT
from tests.support.installing import install, run
from tests.support.release.deployment import Version

RELEASE = "85b95a2bc303a3a682baf97c520e3e54cd4cd337"


def is_in_this_clone():
    if not shutil.which("git"):
        return False
    look_up = ["git", "cat-file", "-e", f"{RELEASE}^{{commit}}"]
    return subprocess.run(look_up, cwd=CHECKOUT, capture_output=True).returncode == 0


def install_release(scratch):
    archive, source = scratch / "release.tar", scratch / "release"
    run("git", "archive", "--output", archive, RELEASE, cwd=CHECKOUT)
    source.mkdir()
    run("tar", "-xf", archive, "-C", source)
    # The pins are complete, and most of their modules are never imported.
    quickly = ("--no-deps", "--no-compile")
    pins = ("--requirement", source / "requirements-embedded.txt")
    return Version(source, install(scratch / "venv", *quickly, *pins) / "python")
