"""A made-up company's JSON API, in each paging style, with the settings that describe it."""

from datetime import datetime
from urllib.parse import urlencode

from tests.support.http_server import Response
from tests.support.simulators.base import (
    CLIENT_ID,
    SECRET,
    Refusal,
    Simulator,
    basic_header,
    is_active,
)

LARGEST_PAGE = 100
NEXT = {"cursor": "meta.after", "next_url": "meta.next"}


class RestSimulator(Simulator):
    def __init__(self, paging="link"):
        super().__init__()
        self.paging = paging

    def settings(self, credentials=None, **changes):
        """`changes` apply to every resource type."""
        client = {"tokenUrl": f"{self.url}/token", "clientId": CLIENT_ID, "clientSecret": SECRET}
        resources = {name: self._described(name) | changes for name in self.resource_types}
        return {"baseUrl": f"{self.url}/v3", **(credentials or client), "resources": resources}

    def _described(self, name):
        return {
            "path": f"/{name}?state=all",
            "items": "results",
            "externalId": "key",
            "displayName": "about.name",
            "email": "about.mail",
            "active": "state == 'on'" if name == "user" else None,
            "omit": "seen",
            "paging": self.paging,
            "next": NEXT.get(self.paging),
            "pageSizeParam": "limit",
            "maxPageSize": LARGEST_PAGE,
            "modifiedSinceParam": "after",
            "itemPath": f"/{name}/{{id}}",
            "item": "result",
        }

    def error(self, status, message):
        return Refusal({"message": message}, status)

    def knows(self, request):
        sent = (request.headers.get("Authorization"), request.headers.get("X-API-Key"))
        return bool({basic_header(), f"Bearer {SECRET}", SECRET} & set(sent)) or super().knows(
            request
        )

    def route(self, request):
        match request.segments:
            case ["token"]:
                return self.grant_to_client(request)
            case ["v3", name] if name in self.resource_types:
                self.admit(request, "list", name)
                return self._page(request, name)
            case ["v3", name, key] if name in self.resource_types:
                self.admit(request, "get", name)
                return {"result": self._shown(self.find(name, key))}
        raise self.error(404, "No such route.")

    def _shown(self, record):
        return record["attributes"] | {
            "key": record["externalId"],
            "about": {"name": record["displayName"], "mail": record["email"]},
            "state": "on" if is_active(record) else "off",
            "seen": self.tick(),
        }

    def _page(self, request, name):
        query = request.query
        size = int(query.get("limit", 20))
        if size > LARGEST_PAGE or query.get("state") != "all":
            raise self.error(400, "Bad parameters.")
        after = datetime.fromisoformat(query.get("after", "1970-01-01T00:00:00Z"))
        records = [entry.record for entry in self.entries(name) if entry.modified > after]
        offset = (
            query.get("offset") or query.get("cursor") or (int(query.get("page", 1)) - 1) * size
        )
        page, following = self.window(request, records, offset, size)
        link = following and f"{request.path}?{urlencode(query | {'offset': following})}"
        body = {"results": list(map(self._shown, page)), "meta": {"after": following, "next": link}}
        has_link = link and self.paging == "link"
        return Response(body, headers={"Link": f'<{link}>; rel="next"'} if has_link else {})
