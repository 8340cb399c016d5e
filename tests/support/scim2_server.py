"""The real `scim2-server`, which we did not write, on a free loopback port.

with Scim2Server() as server:
    ada = server.add_user("ada", displayName="Ada Example")
    server.add_group("Apollo", [ada])
    settings = server.settings()
"""

import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx

TOKEN = "the-scim2-token"
_CORE = "urn:ietf:params:scim:schemas:core:2.0"
_PATCH = "urn:ietf:params:scim:api:messages:2.0:PatchOp"


class Scim2Server:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.base_url = f"http://127.0.0.1:{port}/v2"
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/scim+json"}
        self._http = httpx.Client(
            base_url=self.base_url, headers=headers, trust_env=False, timeout=60
        )
        program = Path(sys.executable).with_name("scim2-server")
        self._process = subprocess.Popen(
            [program, "--port", str(port), "--bearer-token", TOKEN],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._wait_until_up()

    def settings(self):
        return {"baseUrl": self.base_url, "bearerToken": TOKEN}

    def add_user(self, user_name, **fields):
        """Returns the id that the server chose."""
        emails = [{"value": f"{user_name}@example.com", "primary": True}]
        return self._add("User", {"userName": user_name, "emails": emails, **fields})

    def add_group(self, name, member_ids=()):
        members = [{"value": member_id} for member_id in member_ids]
        return self._add("Group", {"displayName": name, "members": members})

    def change(self, path, **fields):
        """`path` is such as "Users/<id>". A field set to None is removed."""
        operations = [
            {"op": "remove", "path": name}
            if value is None
            else {"op": "replace", "path": name, "value": value}
            for name, value in fields.items()
        ]
        body = {"schemas": [_PATCH], "Operations": operations}
        self._http.patch(path, json=body).raise_for_status()

    def delete(self, path):
        self._http.delete(path).raise_for_status()

    def stop(self):
        self._http.close()
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()

    def _add(self, kind, fields):
        reply = self._http.post(f"{kind}s", json={"schemas": [f"{_CORE}:{kind}"], **fields})
        return reply.raise_for_status().json()["id"]

    def _wait_until_up(self):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and self._process.poll() is None:
            try:
                self._http.get("ServiceProviderConfig")
            except httpx.TransportError:
                time.sleep(0.05)
            else:
                return
        self.stop()
        raise RuntimeError("scim2-server did not start")
