"""A filled release, kept in the repository for clones that lack its commit.

`python -m tests.support.release.saved` makes it again. Its key, tokens and password were made for
it, and open nothing else.
"""

import gzip
import json
import re
import socket
import subprocess
from base64 import urlsafe_b64encode
from datetime import UTC, datetime, timedelta

import psycopg
from cryptography.fernet import Fernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from app.cli.embedded.postgres import packaged_programs
from tests.support.commands import CHECKOUT, clean_environment, scratch_folder
from tests.support.release.commit import install_release
from tests.support.release.deployment import servers_running
from tests.support.release.filling import DATA_FOLDER, REPLICA_FILE, fill
from tests.support.release.surroundings import LONG_AGO, running_surroundings

_FOLDER = CHECKOUT / "tests" / "release" / "saved"
_EVERY_ROW = "-c syncstead.maintenance=on"
# As PostgreSQL and the API write them. Fractions of a second and zones stay as they are.
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d:\d\d")


def saved_interfaces():
    return json.loads(_read("interfaces.json"))


def restore(scratch, surroundings):
    """Stands in for `fill`, as if the release had stopped just now."""
    origin = json.loads(_read("origin.json"))
    age = datetime.now(UTC) - datetime.fromisoformat(origin["stoppedAt"])

    def here_and_now(name):
        text = moved_in_time(_read(name).decode(), age)
        for server, host in surroundings.hosts().items():
            text = text.replace(_placeholder(server), host)
        return text

    data_folder = scratch / DATA_FOLDER
    data_folder.mkdir(mode=0o700)
    (data_folder / "secret-key").write_text(origin["secretKey"])
    (scratch / REPLICA_FILE).write_bytes(_read(REPLICA_FILE))
    with servers_running(data_folder) as url:
        _run("psql", url, "--no-psqlrc", "--set=ON_ERROR_STOP=1", text=here_and_now("database.sql"))
        # The one address that is not in the dump as text.
        sealed = _sealed_as_released(surroundings.receiver.address, origin["secretKey"].strip())
        with psycopg.connect(url, options=_EVERY_ROW) as connection:
            connection.execute("UPDATE alert_destination SET sealed_url = %s", [sealed])
    return json.loads(here_and_now("notes.json"))


def moved_in_time(text, age):
    """Otherwise retention, expiries and freshness would each catch up with the saved data."""
    whole_seconds = timedelta(seconds=int(age.total_seconds()))

    def moved(match):
        time = datetime.fromisoformat(match[0])
        is_an_upstreams_own = time.replace(tzinfo=UTC) == LONG_AGO
        return match[0] if is_an_upstreams_own else (time + whole_seconds).isoformat(match[1])

    return _TIME.sub(moved, text)


def _save():
    with scratch_folder() as scratch, running_surroundings() as surroundings:
        notes = fill(install_release(scratch), scratch, surroundings)
        origin = {
            "stoppedAt": datetime.now(UTC).isoformat(),
            "secretKey": (scratch / DATA_FOLDER / "secret-key").read_text(),
        }
        with servers_running(scratch / DATA_FOLDER) as url:
            dump = _run("pg_dump", url, "--enable-row-security", "--no-owner", "--no-acl")
        # Workers name themselves after their machine.
        dump = re.sub(rf"(?m)(^|\t){re.escape(socket.gethostname())}:", r"\1host:", dump)
        _write("interfaces.json", json.dumps(notes.pop("interfaces"), indent=1).encode())
        texts = {"database.sql": dump, "notes.json": json.dumps(notes, indent=1)}
        for name, text in texts.items():
            for server, host in surroundings.hosts().items():
                text = re.sub(rf"{re.escape(host)}\b", _placeholder(server), text)
            _write(name, text.encode())
        _write("origin.json", json.dumps(origin).encode())
        _write(REPLICA_FILE, (scratch / REPLICA_FILE).read_bytes())


def _placeholder(server):
    return f"{server}.invalid"


def _sealed_as_released(text, secret_key):
    """Not by today's `seal`, which would hide a change of the format."""
    derivation = HKDF(SHA256(), length=32, salt=None, info=b"syncstead credentials")
    return Fernet(urlsafe_b64encode(derivation.derive(secret_key.encode()))).encrypt(text.encode())


def _run(program, url, *options, text=None):
    command = [packaged_programs() / program, *options, "--dbname", url]
    environment = clean_environment(PGOPTIONS=_EVERY_ROW)
    done = subprocess.run(
        command, input=text, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def _read(name):
    return gzip.decompress((_FOLDER / f"{name}.gz").read_bytes())


def _write(name, content):
    (_FOLDER / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    _save()
