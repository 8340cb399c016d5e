"""A GET request as a shell command."""

import shlex
from collections.abc import Mapping
from urllib.parse import urlencode


def curl_command(address: str, parameters: Mapping[str, str]) -> str:
    """The token is read from `$TOKEN`. Nothing else in the command means anything to a shell."""
    start = f'curl -G {shlex.quote(address)} -H "Authorization: Bearer $TOKEN"'
    return " \\\n  ".join([start, *(_option(name, value) for name, value in parameters.items())])


def _option(name: str, value: str) -> str:
    # A terminal acts on pasted control characters, and fish on backslashes, even within quotes.
    if value.isprintable() and "\\" not in value:
        return f"--data-urlencode {shlex.quote(f'{name}={value}')}"
    return f"--data {shlex.quote(urlencode({name: value}))}"
