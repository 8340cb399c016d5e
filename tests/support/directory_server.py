"""What the OpenLDAP and Samba harnesses share: a process, certificates and an admin's edits."""

import ipaddress
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import ldap3
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa


def find_program(name, packages):
    """The program's path. Skips the test when it is not installed."""
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if path is None:
        pytest.skip(f"{name} is not installed; on Debian or Ubuntu: apt-get install {packages}")
    return path


def run_program(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def write_certificate(folder, host):
    """Writes a self-signed cert.pem and its key.pem for an address or a name; gives the PEM."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "Test directory")])
    try:
        name = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        name = x509.DNSName(host)
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([name]), critical=False)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "key.pem").touch(mode=0o600)
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    return certificate.public_bytes(pem).decode()


class DirectoryServer:
    """A context manager. `admin` is an ldap3 connection that may change anything."""

    process = None
    admin = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *exception):
        self.stop()

    def launch(self, command, folder, host, port):
        log = folder / "server.log"
        with log.open("wb") as output:
            # Samba leaves when its standard input closes, so it cannot outlive the tests.
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
            )
        deadline = time.monotonic() + 120
        while True:
            with suppress(OSError), socket.create_connection((host, port), timeout=5):
                return
            assert self.process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)

    def sign_in_as_admin(self, url, user, password):
        server = ldap3.Server(url, get_info=ldap3.NONE)
        self.admin = ldap3.Connection(
            server, user, password, auto_bind=True, raise_exceptions=True, check_names=False
        )

    def stop(self):
        if self.admin is not None:
            self.admin.strategy.close()
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.communicate()
        self.admin = self.process = None

    def add(self, dn, **attributes):
        self.admin.add(dn, attributes={name: v for name, v in attributes.items() if v != []})
        return dn

    def replace(self, dn, **attributes):
        self.admin.modify(dn, {name: [(ldap3.MODIFY_REPLACE, v)] for name, v in attributes.items()})

    def rename(self, dn, new_dn):
        name, parent = new_dn.split(",", 1)
        self.admin.modify_dn(dn, name, new_superior=parent)
        return new_dn

    def delete(self, dn):
        self.admin.delete(dn)

    def read(self, dn, attribute):
        self.admin.search(dn, "(objectClass=*)", ldap3.BASE, attributes=[attribute])
        return self.admin.response[0]["raw_attributes"][attribute][0]
