"""A throwaway OpenLDAP on loopback that holds the same users, as the reference for a search."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bench.company import User

_SUFFIX = "dc=example,dc=com"
# Every search also asks for referrals, so without the index on objectClass it would read them all.
_CONFIGURATION = """
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
modulepath /usr/lib/ldap
moduleload back_mdb
loglevel 0
database mdb
suffix "{suffix}"
directory {folder}
maxsize {size}
index objectClass,mail eq
"""
_BYTES_PER_USER = 10_000
_ROOT_ENTRY = f"dn: {_SUFFIX}\nobjectClass: domain\ndc: example\n\n"

# The tags of RFC 4511.
_BOOLEAN, _INTEGER, _TEXT, _ENUMERATED, _SEQUENCE = 0x01, 0x02, 0x04, 0x0A, 0x30
_SEARCH, _SEARCH_DONE, _EQUALITY = 0x63, 0x65, 0xA3
_LONG_LENGTH = 0x80


class OpenLdap:
    """Speaks the protocol itself: ldap3 would spend longer on a search than the server does."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def time_search(self, address: str, owner: User) -> float:
        request = _search_by_mail(address)
        entries = []
        started = time.perf_counter()
        self._stream.write(request)
        self._stream.flush()
        while (operation := self._read_operation())[0] != _SEARCH_DONE:
            entries.append(operation)
        seconds = time.perf_counter() - started
        if len(entries) != 1 or _name_of(owner).encode() not in entries[0]:
            raise RuntimeError(f"OpenLDAP answered {entries} for {address}.")
        return seconds

    def _read_operation(self) -> bytes:
        _, length = self._stream.read(2)
        if length & _LONG_LENGTH:
            length = int.from_bytes(self._stream.read(length - _LONG_LENGTH))
        message = self._stream.read(length)
        length_of_id = message[1]
        return message[2 + length_of_id :]


@contextmanager
def running_openldap(users: Sequence[User]) -> Iterator[OpenLdap | None]:
    """Gives None if it is not installed."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    slapd, slapadd = (shutil.which(name, path=path) for name in ("slapd", "slapadd"))
    if not slapd or not slapadd:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="syncstead-bench-ldap-") as folder:
        configuration = Path(folder) / "slapd.conf"
        size = len(users) * _BYTES_PER_USER
        configuration.write_text(_CONFIGURATION.format(suffix=_SUFFIX, folder=folder, size=size))
        entries = _ROOT_ENTRY + "".join(map(_entry, users))
        subprocess.run([slapadd, "-q", "-f", configuration], input=entries, text=True, check=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        # -d keeps it in the foreground.
        command = [slapd, "-d", "0", "-f", configuration, "-h", f"ldap://127.0.0.1:{port}"]
        with subprocess.Popen(command) as process:
            try:
                with _connect(port) as connection, connection.makefile("rwb") as stream:
                    yield OpenLdap(stream)
            finally:
                process.kill()


def _connect(port: int) -> socket.socket:
    for _ in range(300):
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port), timeout=60)
        time.sleep(0.1)
    raise RuntimeError("OpenLDAP did not start.")


def _name_of(user: User) -> str:
    return f"uid={user.user_name},{_SUFFIX}"


def _entry(user: User) -> str:
    values = [
        ("objectClass", "inetOrgPerson"),
        ("uid", user.user_name),
        ("cn", user.name),
        ("givenName", user.given_name),
        ("sn", user.family_name),
        ("title", user.title),
        ("ou", user.department),
        ("departmentNumber", user.cost_center),
        ("employeeNumber", user.employee_number),
        *(("mail", email) for email in user.emails),
    ]
    lines = "".join(f"{name}:: {b64encode(value.encode()).decode()}\n" for name, value in values)
    return f"dn: {_name_of(user)}\n{lines}\n"


def _search_by_mail(address: str) -> bytes:
    whole_subtree, keep_aliases = _element(_ENUMERATED, b"\2"), _element(_ENUMERATED, b"\0")
    no_size_limit = no_time_limit = _element(_INTEGER, b"\0")
    with_values, all_attributes = _element(_BOOLEAN, b"\0"), _element(_SEQUENCE)
    search = _element(
        _SEARCH,
        _element(_TEXT, _SUFFIX.encode()),
        *(whole_subtree, keep_aliases, no_size_limit, no_time_limit, with_values),
        _element(_EQUALITY, _element(_TEXT, b"mail"), _element(_TEXT, address.encode())),
        all_attributes,
    )
    # An id may be used again once its search is done.
    message_id = _element(_INTEGER, b"\1")
    return _element(_SEQUENCE, message_id, search)


def _element(tag: int, *parts: bytes) -> bytes:
    content = b"".join(parts)
    return bytes([tag, _LONG_LENGTH + 2]) + len(content).to_bytes(2) + content
