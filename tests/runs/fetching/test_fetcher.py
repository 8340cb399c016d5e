"""What an upstream can rely on: when it is closed, and that its pages are let go of."""

import threading
import weakref
from uuid import uuid4

import pytest

from app.core.clock import now
from app.mirror.write.listings import Listing
from app.records.shaper import Shaper
from app.runs.fetching.fetcher import Fetcher
from app.runs.lease import LeaseLost
from app.upstreams.base import Page, PageRequest, Upstream, UpstreamContext, UpstreamSettings
from tests.support.mirrored import wait_until


class Slow(Upstream):
    def __init__(self):
        super().__init__(UpstreamSettings(), UpstreamContext(allow_private_addresses=False))
        self.may_answer = threading.Event()
        self.events = []

    def list_page(self, request):
        self.events.append("asked")
        assert self.may_answer.wait(60)
        self.events.append("answered")
        return Page([], next_cursor="more")

    def close(self):
        self.events.append("closed")


def lots_of(fetcher, check=lambda: None):
    listing = Listing(collection_id=uuid4(), started_at=now(), live_at_start=0)
    return list(fetcher.lots(PageRequest("user"), listing, Shaper("user"), "none", check))


def test_a_cancel_does_not_wait_and_the_request_ends_before_the_upstream_is_closed():
    slow = Slow()

    def cancel_once_asked():
        if slow.events:
            raise LeaseLost

    with pytest.raises(LeaseLost), Fetcher(slow) as fetcher:
        lots_of(fetcher, cancel_once_asked)
    assert slow.events == ["asked"]

    slow.may_answer.set()
    wait_until(lambda: "closed" in slow.events)
    assert slow.events == ["asked", "answered", "closed"]


def test_an_idle_upstream_is_closed_at_once():
    slow = Slow()
    with Fetcher(slow):
        assert slow.events == []
    assert slow.events == ["closed"]


def test_a_raw_page_is_freed_before_the_next_is_read():
    given, alive = [], []

    class TwoPages(Slow):
        def list_page(self, request):
            alive.extend(page() is not None for page in given)
            page = Page([{"externalId": str(len(given))}], None if given else "more")
            given.append(weakref.ref(page))
            return page

    with Fetcher(TwoPages()) as fetcher:
        lots_of(fetcher)

    assert (len(given), alive) == (2, [False])
