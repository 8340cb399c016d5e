"""Running the `syncstead` command, and whole deployments, as real processes."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from app.cli.embedded.postgres import Postgres
from app.cli.embedded.valkey import Valkey
from app.cli.processes import is_alive, stop_processes
from tests.support.mirrored import wait_until
from tests.support.processes import Process

CHECKOUT = Path(__file__).resolve().parents[2]
_SETTINGS = ("DATABASE_URL", "REDIS_URL", "SECRET_KEY", "SYNCSTEAD_", "WEB_CONCURRENCY", "PYTHON")


def clean_environment(**variables):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(_SETTINGS)
    }
    return inherited | variables


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def scratch_folder():
    """A folder with spaces in its path. Unlike pytest's own, another account can enter it."""
    with tempfile.TemporaryDirectory(prefix="syncstead test ") as name:
        folder = Path(name)
        folder.chmod(0o755)
        try:
            yield folder
        finally:
            for server in embedded_servers(folder / "my data"):
                server.stop()


def embedded_servers(data_folder):
    return [Postgres(data_folder / "postgres"), Valkey(data_folder / "valkey")]


class Syncstead:
    """The command, with one environment. Further keywords go to Popen."""

    def __init__(self, variables, program=(sys.executable, "-m", "app"), cwd=CHECKOUT, **options):
        self.program = list(program)
        self.options = {"env": clean_environment(**variables), "cwd": cwd, **options}

    def run(self, *arguments, stdin=""):
        command = [*self.program, *arguments]
        return subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=200, **self.options
        )

    def output(self, *arguments, stdin=""):
        result = self.run(*arguments, stdin=stdin)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def refusal(self, *arguments, stdin=""):
        """The single line with which the command failed."""
        result = self.run(*arguments, stdin=stdin)
        assert result.returncode == 1, result.stdout + result.stderr
        [line] = result.stderr.splitlines()
        return line

    @contextmanager
    def running(self, *arguments):
        with tempfile.NamedTemporaryFile() as log:
            process = psutil.Popen(
                [*self.program, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self.options,
            )
            running = Running(process, Path(log.name))
            try:
                yield running
            finally:
                print(running.log)
                stop_processes([process], 60)
                process.wait()

    def api(self, address):
        token = self.output("token", "create", "--name", "tests", "--scope", "admin").strip()
        headers = {"Authorization": f"Bearer {token}"}
        return httpx.Client(base_url=address, headers=headers, timeout=60, trust_env=False)


class ForkedSyncstead(Syncstead):
    """Saves `run` the seconds that importing takes. It cannot tell the two output streams apart."""

    def run(self, *arguments, stdin=""):
        if stdin:
            return super().run(*arguments, stdin=stdin)
        variables = dict.fromkeys(("DATABASE_URL", "REDIS_URL", "SECRET_KEY"), "")
        with tempfile.NamedTemporaryFile() as log:
            process = Process(list(arguments), variables | self.options["env"], Path(log.name))
            try:
                wait_until(lambda: not process.is_alive, seconds=200)
            finally:
                status = process.stop()
            streams = ("", process.log) if status else (process.log, "")
            return subprocess.CompletedProcess(arguments, status, *streams)


class Running:
    def __init__(self, process, log_file):
        self.process = process
        self._log_file = log_file

    @property
    def log(self):
        return self._log_file.read_text()

    def wait_until(self, condition):
        def still_running_and_condition():
            assert self.process.poll() is None, self.log
            with suppress(httpx.TransportError):
                return condition()

        return wait_until(still_running_and_condition, seconds=600)

    def printed(self, label):
        """A value from the lines that `start` prints: Address, Email or Password."""
        return self.wait_until(lambda: re.search(rf"{label}: +(\S+)\n", self.log))[1]

    def wait_until_ready(self, address=None):
        address = address or self.printed("Address")
        self.wait_until(lambda: httpx.get(f"{address}/readyz", trust_env=False).is_success)
        return address

    def family(self):
        return [child for child in self.process.children(recursive=True) if is_alive(child)]

    def child(self, word):
        """The first direct child that has `word` in its command line, if there is one."""
        for child in self.process.children():
            with suppress(psutil.NoSuchProcess):
                if word in " ".join(child.cmdline()):
                    return child
        return None

    def stop(self, how=signal.SIGINT):
        """Signals the whole group, as a terminal does, and checks that nothing is left."""
        family = self.family()
        os.killpg(self.process.pid, how)
        status = self.process.wait(90)
        assert [member for member in family if is_alive(member)] == []
        return status


def log_in(address, email, password):
    """Returns a browser-like client that is logged in, or None if the login was refused."""
    browser = httpx.Client(base_url=address, follow_redirects=True, timeout=60, trust_env=False)
    form = browser.get("/login").text
    field = re.search(r'<input[^>]*name="csrf_token"[^>]*>', form)[0]
    csrf_token = re.search(r'value="([^"]+)"', field)[1]
    fields = {"email": email, "password": password, "csrf_token": csrf_token}
    return None if browser.post("/login", data=fields).url.path == "/login" else browser


def live_resources(api, connector, resource_type):
    query = {"type": resource_type, "stale": "false", "pageSize": 1}
    return api.get(f"/api/connectors/{connector}/resources", params=query).json()["total"]


def check_demo(running, command):
    """What a newcomer does after `start --demo`: logs in and finds the directory and the clinic."""
    address = running.wait_until_ready()
    browser = log_in(address, running.printed("Email"), running.printed("Password"))
    page = browser.get("/").text
    assert "Demo directory" in page
    assert browser.get(re.search(r'href="(/static/[^"]+\.css[^"]*)"', page)[1]).is_success
    api = command.api(address)
    running.wait_until(lambda: live_resources(api, "demo", "user") >= 4990)
    assert live_resources(api, "demo", "group") == 100
    running.wait_until(lambda: live_resources(api, "clinic", "membership") == 6)
    assert "Ada Example" in browser.get("/followers/device").text
    return api
