"""Reads /sync/v1/events from a running server, as a browser's EventSource would."""

import json
from http.client import HTTPConnection
from urllib.parse import urlsplit


class EventStream:
    def __init__(self, address, token):
        self._connection = HTTPConnection(urlsplit(address).netloc, timeout=60)
        headers = {"Authorization": f"Bearer {token}"}
        self._connection.request("GET", "/sync/v1/events", headers=headers)
        self.response = self._connection.getresponse()
        assert self.response.status == 200, self.response.read()

    def next_block(self):
        """The lines up to the next empty one. None once the server has ended the stream."""
        lines = []
        for line in self.response:
            if line == b"\n":
                return lines
            lines.append(line.decode().rstrip("\n"))
        return None

    def next_event(self):
        """Its name and data, or None at the end. Fails after a minute of keep-alives."""
        for _ in range(7):
            if (lines := self.next_block()) is None:
                return None
            if not lines[0].startswith(":"):
                name, data = (line.partition(": ")[2] for line in lines)
                return name, json.loads(data)
        raise AssertionError("no event came")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.response.close()
        self._connection.close()


def change(aggregate, seq):
    return "change", {"aggregate": aggregate, "seq": seq}
