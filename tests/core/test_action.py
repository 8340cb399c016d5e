"""Actions can be combined, and are then done together or not at all."""

from contextlib import suppress
from uuid import uuid4

import pytest

from app.connectors.models import Connector
from app.connectors.store import all_connectors
from app.core.database import (
    action,
    after_commit,
    current_scope,
    db,
    release_connection,
    sql,
    workspace_scope,
)
from app.core.errors import Invalid

pytestmark = pytest.mark.usefixtures("in_workspace")


@action()
def add(slug, told=None, then_fail=False):
    sealed = {"sealed_secrets": b"", "sealed_webhook_secret": b""}
    db.session.add(Connector(slug=slug, name=slug, type="push", settings={}, **sealed))
    if told is not None:
        after_commit(lambda: told.append(slug))
    if then_fail:
        db.session.flush()
        raise Invalid("No.")


def committed():
    db.session.rollback()
    return [connector.slug for connector in all_connectors()]


def test_only_the_outermost_commits():
    told = []
    with action():
        add("a", told)
        add("b", told)
        assert told == []

    assert committed() == told == ["a", "b"]


def test_a_failure_undoes_the_inner_actions_before_it():
    told = []
    with suppress(Invalid), action():
        add("a", told)
        add("b", told, then_fail=True)
    add("c", told)

    assert committed() == told == ["c"]


def test_a_failure_that_is_caught_undoes_only_its_own_action():
    told = []
    with action():
        add("a", told)
        with suppress(Invalid):
            add("b", told, then_fail=True)
        add("c", told)

    assert committed() == told == ["a", "c"]


def test_a_dry_run_sees_its_effects_and_keeps_none():
    told = []
    with action(dry_run=True):
        add("a", told)
        assert [connector.slug for connector in all_connectors()] == ["a"]
    with action():
        add("b", told)
        with action(dry_run=True):
            add("c", told)

    assert committed() == told == ["b"]


def test_a_failure_that_leaves_a_scope_undoes_only_that_block_and_restores_the_scope(workspace_id):
    with action():
        add("a")
        with suppress(Invalid), workspace_scope(workspace_id, user_id=uuid4()):
            add("b")
            raise Invalid("No.")
        assert current_scope().user_id is None
        assert sql("SELECT current_setting('syncstead.user')").scalar() == ""
        add("c")

    assert committed() == ["a", "c"]


@action()
def in_an_inner_action(step):
    step()


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "end_it",
    [db.session.commit, db.session.rollback, release_connection],
    ids=["commit", "rollback", "release"],
)
def test_ending_the_transaction_midway_is_an_error_and_keeps_no_half(end_it, nested):
    @action()
    def add_both():
        add("a")
        in_an_inner_action(end_it) if nested else end_it()
        add("b")

    with pytest.raises(RuntimeError):
        add_both()

    assert committed() == []
