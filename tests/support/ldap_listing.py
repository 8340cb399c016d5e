"""Reading a directory through the `ldap` kind, as the engine does."""

from dataclasses import replace

from app.records.shaper import Shaper
from app.upstreams.base import PageRequest
from tests.support.listing import Reader


def upstream_for(settings, **context):
    return Reader("ldap", settings, **context).open()


def pages_of(settings, resource_type, **request):
    request = PageRequest(resource_type, **request)
    with upstream_for(settings) as upstream:
        pages = [upstream.list_page(request)]
        while pages[-1].next_cursor:
            pages.append(upstream.list_page(replace(request, cursor=pages[-1].next_cursor)))
    return pages


def records_of(settings, resource_type, **request):
    """By display name."""
    pages = pages_of(settings, resource_type, **request)
    return {record["displayName"]: record for page in pages for record in page.records}


def members_of(settings, **request):
    """Each group's members, by the group's name."""
    groups = records_of(settings, "group", **request)
    return {name: set(group["attributes"]["members"]) for name, group in groups.items()}


def fetches_as_listed(settings, resource_type, **request):
    """Whether the listing has records, and a fetch of each gives the same hash."""
    listed = records_of(settings, resource_type, **request).values()
    with upstream_for(settings) as upstream:
        return bool(listed) and all(
            Shaper(resource_type).shape_one(upstream.fetch(resource_type, record["externalId"]))
            == Shaper(resource_type).shape_one(record)
            for record in listed
        )
