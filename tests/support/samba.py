"""A real Active Directory domain controller on loopback, read by an ordinary account."""

import os
import tempfile
from pathlib import Path
from shutil import rmtree
from uuid import UUID

import pytest

from tests.support.directory_server import (
    DirectoryServer,
    find_program,
    run_program,
    write_certificate,
)

PACKAGES = "samba samba-ad-dc samba-ad-provision samba-dsdb-modules samba-vfs-modules winbind"
DOMAIN = "DC=corp,DC=example,DC=test"
PASSWORD = "Sample-Passw0rd-7"


class Samba(DirectoryServer):
    """`with Samba() as server:` provisions a new domain, which takes some seconds."""

    folder = None

    def start(self):
        samba, tool = find_program("samba", PACKAGES), find_program("samba-tool", PACKAGES)
        if os.geteuid() != 0:
            pytest.skip("Samba's domain controller needs root: run the tests in a container")
        # Samba's ports are fixed, so each test process takes a loopback address of its own.
        self.host = "127.{}.{}.{}".format(*(os.getpid() + (64 << 16)).to_bytes(3))
        # Samba keeps Unix sockets in here, and pytest's folders have too long a path for them.
        self.folder = Path(tempfile.mkdtemp(prefix="samba-"))
        self.certificate = write_certificate(self.folder, self.host)
        self._provision(tool)
        command = [samba, "-i", "-M", "single", "-s", self.folder / "etc/smb.conf"]
        self.launch(command, self.folder, self.host, 636)
        self.sign_in_as_admin(f"ldaps://{self.host}", "Administrator@corp.example.test", PASSWORD)
        password = f'"{PASSWORD}"'.encode("utf-16-le")
        self.add_user("reader", f"CN=Users,{DOMAIN}", unicodePwd=password, userAccountControl=512)

    def stop(self):
        super().stop()
        if self.folder is not None:
            rmtree(self.folder)

    def settings(self, **changes):
        """A connector's settings, as the API takes them."""
        return {
            "url": f"ldaps://{self.host}",
            "bindDn": "reader@corp.example.test",
            "password": PASSWORD,
            "baseDn": DOMAIN,
            "flavor": "ad",
            "caCertificate": self.certificate,
            **changes,
        }

    def add_user(self, name, under, **attributes):
        # 544 is an enabled account that needs no password.
        usual = {"objectClass": "user", "sAMAccountName": name, "userAccountControl": 544}
        return self.add(f"CN={name},{under}", **usual | attributes)

    def add_group(self, name, members, under):
        return self.add(f"CN={name},{under}", objectClass="group", member=[*members])

    def id_of(self, dn):
        return str(UUID(bytes_le=self.read(dn, "objectGUID")))

    def _provision(self, tool):
        options = {
            "interfaces": f"{self.host}/8",
            "bind interfaces only": "yes",
            "server services": "ldap",
            "tls keyfile": self.folder / "key.pem",
            "tls certfile": self.folder / "cert.pem",
            "tls cafile": self.folder / "cert.pem",
            "pid directory": self.folder,
            "ncalrpc dir": self.folder / "ncalrpc",
            "log file": self.folder / "samba.log",
            # Keeps file ACLs in a database, for file systems without extended attributes.
            "vfs objects": "dfs_samba4 acl_xattr xattr_tdb",
        }
        (self.folder / "etc").mkdir()
        run_program(
            *(tool, "domain", "provision", f"--targetdir={self.folder}", "--dns-backend=NONE"),
            *("--realm=CORP.EXAMPLE.TEST", "--domain=CORP", "--host-name=dc1"),
            *(f"--host-ip={self.host}", f"--adminpass={PASSWORD}", "--configfile=/dev/null"),
            *(f"--option={name}={value}" for name, value in options.items()),
        )
