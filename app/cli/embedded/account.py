"""The system account that the embedded servers run under. PostgreSQL refuses to run as root."""

import fcntl
import os
import pwd
import shutil
import stat
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app.core.errors import Misconfigured

SYSTEM_USER = "syncstead-db"


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @classmethod
    def for_servers(cls) -> "Account":
        if os.geteuid() != 0:
            return cls(os.geteuid(), os.getegid())
        user = system_user(SYSTEM_USER)
        return cls(user.pw_uid, user.pw_gid)

    @property
    def is_ours(self) -> bool:
        return self.uid == os.geteuid()

    def popen_options(self) -> dict[str, Any]:
        return {} if self.is_ours else {"user": self.uid, "group": self.gid, "extra_groups": []}

    def make_private_folder(self, folder: Path) -> None:
        """Makes a folder that only this account can enter, and refuses one of somebody else's."""
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid not in (self.uid, os.geteuid()):
            raise Misconfigured(
                f"{folder} is a link or belongs to another user. "
                "Run Syncstead as that user, or set SYNCSTEAD_DATA_DIR to another folder."
            )
        folder.chmod(0o700)
        if found.st_uid != self.uid:
            os.chown(folder, self.uid, self.gid)
        self.clear_way_to(folder)

    def clear_way_to(self, path: Path) -> None:
        """Lets the account pass through the folders above `path`, without letting it list them."""
        if self.is_ours:
            return
        for folder in path.resolve().parents:
            found = folder.stat()
            if found.st_uid != self.uid and not found.st_mode & stat.S_IXOTH:
                folder.chmod(stat.S_IMODE(found.st_mode) | stat.S_IXOTH)


def system_user(name: str) -> pwd.struct_passwd:
    """Adds the user if there is none."""
    if not _find_user(name):
        _add_user(name)
    if user := _find_user(name):
        return user
    raise Misconfigured(
        f"PostgreSQL does not run as root, and the user {name} could not be added on "
        f"this {sys.platform} system. Add it, or run Syncstead as an ordinary user."
    )


def _find_user(name: str) -> pwd.struct_passwd | None:
    with suppress(KeyError):
        return pwd.getpwnam(name)
    return None


def _add_user(name: str) -> None:
    useradd = shutil.which("useradd", path=f"{os.defpath}:/usr/sbin:/sbin")
    if useradd is None:
        return
    options = ["--system", "--no-create-home", "--shell", "/usr/sbin/nologin"]
    # Of two useradds at once both succeed, and the later one changes the user's id.
    with Path(useradd).open("rb") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        subprocess.run([useradd, *options, name], capture_output=True, check=False)
