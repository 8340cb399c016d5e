"""The engine against an independent model, through any mix of edits, runs, failures and rules."""

from datetime import timedelta

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from sqlalchemy import select

from app.collections.guard.holds import approve_hold, dismiss_hold
from app.core.clock import now
from app.core.database import db
from app.mirror.models import Resource
from app.runs.deleting import delete_connector
from tests.support.faulty_upstream import user
from tests.support.mirrored import Mirrored

PAGE_SIZE = 2
MAX_COUNT = 2
numbers = st.integers(1, 8)
domains = st.sampled_from(["a.example", "b.example"])


class Model:
    """What the mirror should hold, by the documented rules alone."""

    def __init__(self):
        self.upstream = {}
        self.edited = set()
        self.live, self.stale, self.held = {}, {}, set()
        self.domains = []
        self.must_be_full = True

    def pages(self, full):
        listed = [id_ for id_ in self.upstream if full or id_ in self.edited]
        return [listed[at : at + PAGE_SIZE] for at in range(0, len(listed), PAGE_SIZE)] or [[]]

    def passes(self, id_):
        return not self.domains or self.upstream[id_]["email"].split("@")[1] in self.domains

    def store(self, pages):
        accepted = [id_ for page in pages for id_ in page if self.passes(id_)]
        for id_ in accepted:
            self.live[id_] = self.upstream[id_]
            self.stale.pop(id_, None)
            self.held.discard(id_)
        return set(accepted)

    def succeed(self, full):
        accepted = self.store(self.pages(full))
        if full:
            leaving, self.held = self.live.keys() - accepted, set()
        else:
            leaving = (self.live.keys() & self.edited) - accepted - self.held
        if len(leaving) > MAX_COUNT or (full and not accepted):
            self.held |= leaving
        else:
            self.mark_stale(leaving)
        self.edited = set()
        self.must_be_full = bool(full and self.live and not self.upstream)

    def mark_stale(self, ids):
        self.stale |= {id_: self.live.pop(id_) for id_ in ids}


class Machine(RuleBasedStateMachine):
    def __init__(self, upstream, type_name, connector_settings):
        super().__init__()
        self.upstream, self.model = upstream, Model()
        # Always the same, since it is part of the text by which a SCIM user is recognised.
        self.yesterday = now() - timedelta(days=1)
        upstream.clear("user")
        self.protocol_fields = ("displayName", "emails", "meta") if type_name == "scim" else ()
        self.mirror = Mirrored(type_name, connector_settings)
        guard = {"maxPercent": 100, "maxCount": MAX_COUNT}
        self.mirror.configure(strategy="incremental", pageSize=PAGE_SIZE, removalGuard=guard)
        self.edit([(number, "a.example", 0) for number in range(1, 7)])

    def teardown(self):
        db.session.rollback()
        delete_connector(self.mirror.connector)

    @rule(edits=st.lists(st.tuples(numbers, domains, st.integers(0, 2)), min_size=1, max_size=4))
    def edit(self, edits):
        for number, domain, version in edits:
            record = user(number, version=version) | {"email": f"user{number}@{domain}"}
            self.upstream.put("user", record)
            self.model.upstream[record["externalId"]] = record
            self.model.edited.add(record["externalId"])

    @rule(gone=st.sets(numbers, min_size=1, max_size=4))
    def remove(self, gone):
        for id_ in {f"u-{number}" for number in gone} & self.model.upstream.keys():
            self.upstream.remove("user", id_)
            del self.model.upstream[id_]
            self.model.edited.discard(id_)

    @rule(allowed=st.lists(domains, max_size=1))
    def change_filter(self, allowed):
        self.mirror.configure(filterRules={"emailDomains": allowed})
        if allowed != self.model.domains:
            self.model.must_be_full, self.model.held = True, set()
        self.model.domains = allowed

    @rule(full=st.booleans())
    def run(self, full):
        run = self.mirror.sync(full=full)
        self._expect_success(run, full or self.model.must_be_full)

    @rule(full=st.booleans(), page=st.integers(0, 3), retried=st.booleans())
    def run_and_fail(self, full, page, retried):
        is_full = full or self.model.must_be_full
        pages = self.model.pages(is_full)
        stored = page % len(pages)
        if retried:
            # Asked to wait longer than any run would, the client gives up at once, for now.
            self.upstream.throttle(retry_after=10**6, page=stored + 1)
        else:
            self.upstream.fail(401, page=stored + 1, times=1)
        assert self.mirror.sync(full=full).status == "error"
        self.model.store(pages[:stored])
        self.mirror_equals_model()
        if retried:
            self._expect_success(self.mirror.finish(self.mirror.status().queued.id), is_full)

    @rule(approve=st.booleans())
    def decide_on_hold(self, approve):
        decide = approve_hold if approve else dismiss_hold
        assert decide(self.mirror.collection()).removals == len(self.model.held)
        self.model.mark_stale(self.model.held if approve else ())
        self.model.held = set()

    @invariant()
    def mirror_equals_model(self):
        collection = self.mirror.collection()
        rows = db.session.scalars(select(Resource).filter_by(collection_id=collection.id)).all()
        for expected, is_stale in ((self.model.live, False), (self.model.stale, True)):
            stored = {
                row.external_id: (row.email, self._own_attributes(row))
                for row in rows
                if bool(row.stale_since) == is_stale
            }
            assert stored == {id_: (r["email"], r["attributes"]) for id_, r in expected.items()}
        assert {row.external_id for row in rows if row.absence == "held"} == self.model.held
        assert collection.live_count == len(self.model.live)
        assert collection.stale_count == len(self.model.stale)

    def _own_attributes(self, row):
        return {k: v for k, v in row.attributes.items() if k not in self.protocol_fields}

    def _expect_success(self, run, full):
        assert (run.status, run.strategy) == ("success", "full" if full else "incremental")
        self.model.succeed(full)
        for entry in self.upstream.entries("user"):
            entry.modified = self.yesterday


@pytest.mark.environment(SYNCSTEAD_RETRY_SECONDS="0")
@pytest.mark.parametrize("type_name", ["command", "scim"])
def test_the_mirror_equals_the_model(in_workspace, upstream, type_name):
    connector_settings = getattr(upstream, f"{type_name}_settings")()
    run_state_machine_as_test(
        seed(20260105)(lambda: Machine(upstream, type_name, connector_settings)),
        settings=settings(
            max_examples=12,
            stateful_step_count=25,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
