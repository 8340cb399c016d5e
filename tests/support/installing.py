"""New virtual environments, filled from the package index that pip is set up to use."""

import subprocess
import sys

from tests.support.commands import clean_environment


def run(*command, **options):
    subprocess.run(command, check=True, env=clean_environment(), **options)


def install(folder, *pip_arguments, python=sys.executable):
    """Returns the environment's folder of programs."""
    run(python, "-m", "venv", folder)
    run(folder / "bin" / "python", "-m", "pip", "install", "--quiet", *pip_arguments)
    return folder / "bin"
