"""An upstream that gives the pages it was made with, to see which lots come of them."""

from uuid import uuid4

from app.core.clock import now
from app.mirror.write.listings import Listing
from app.records.shaper import Shaper
from app.runs.fetching.fetcher import Fetcher
from app.upstreams.base import PageRequest, Upstream, UpstreamContext
from tests.support.mirrored import wait_until


class Canned(Upstream):
    def __init__(self, pages):
        super().__init__(None, UpstreamContext(allow_private_addresses=False))
        self.pages, self.asked_at = iter(pages), []

    def list_page(self, request):
        self.asked_at.append(now())
        return next(self.pages)

    def lots(self, first_check=lambda: None, resource_type="user", live=0, **rules):
        listing = Listing(collection_id=uuid4(), started_at=now(), live_at_start=live)
        request = PageRequest(resource_type, filter_rules=rules)
        return Fetcher(self).lots(request, listing, Shaper(resource_type), "none", first_check)

    def lots_once_all_have_come(self, pages):
        """No page then stays apart only for having come late. An empty one ends the listing."""
        return list(self.lots(lambda: wait_until(lambda: len(self.asked_at) > pages)))


def ids(lot):
    return [record.external_id for record in lot.shaped().records]
