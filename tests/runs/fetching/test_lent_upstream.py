"""An upstream is never closed under a thread that is still in one of its requests."""

import threading

import pytest

from app.runs.fetching.fetcher import InBackground, LentUpstream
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
        return Page([])

    def close(self):
        self.events.append("closed")


def test_a_cancel_does_not_wait_and_the_request_ends_before_the_upstream_is_closed():
    slow = Slow()

    def cancel_once_asked():
        if slow.events:
            raise LeaseLost

    def read():
        with LentUpstream(slow) as lent:
            two_pages = ([lent.list_page(PageRequest("user")) for _ in "12"] for _ in "1")
            with InBackground(two_pages, cancel_once_asked) as pages:
                list(pages)

    with pytest.raises(LeaseLost):
        read()
    assert slow.events == ["asked"]

    slow.may_answer.set()
    wait_until(lambda: "closed" in slow.events)
    assert slow.events == ["asked", "answered", "closed"]


def test_an_idle_upstream_is_closed_at_once():
    slow = Slow()
    with LentUpstream(slow):
        assert slow.events == []
    assert slow.events == ["closed"]
