"""The worked example of docs/contributing.md, run as it stands."""

import re
from pathlib import Path

from app.upstreams.base import PageRequest, UpstreamContext
from tests.support.http_server import LoopbackServer, Response

PAGE = Path(__file__).parents[2] / "docs" / "contributing.md"
PEOPLE = [{"id": "1", "name": "Ada Example"}, {"id": "2", "name": "Bo Example", "left": True}]


def roster(request):
    if request.segments == ["people"]:
        first = "after" not in request.query
        return Response({"people": [PEOPLE[0 if first else 1]], "next": "1" if first else None})
    found = [person for person in PEOPLE if person["id"] == request.segments[1]]
    return Response(found[0]) if found else Response({}, 404)


def test_the_example_lists_and_fetches():
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1], example)

    with LoopbackServer(roster) as server:
        settings = example["RosterSettings"](baseUrl=server.url, token="a-token")
        with example["RosterUpstream"](settings, UpstreamContext(True)) as upstream:
            first = upstream.list_page(PageRequest("user"))
            last = upstream.list_page(PageRequest("user", cursor=first.next_cursor))

            assert (first.records[0]["displayName"], last.next_cursor) == ("Ada Example", None)
            assert last.records == [upstream.fetch("user", "2")]
            assert upstream.fetch("user", "3") is None
