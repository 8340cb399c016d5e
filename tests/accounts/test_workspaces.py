import pytest

from app.accounts import audit, workspaces
from app.core.errors import Conflict, Invalid, NotFound
from app.core.paging import Paging


def test_the_default_workspace_is_made_once(app):
    with app.app_context():
        made = workspaces.ensure_default_workspace()
        assert workspaces.ensure_default_workspace() == made
        assert workspaces.workspace_id_of("default") == made


def test_a_slug_must_be_well_formed_free_and_known(in_workspace):
    with pytest.raises(Invalid):
        workspaces.create_workspace("Two Words")
    with pytest.raises(Conflict):
        workspaces.create_workspace("default")
    with pytest.raises(NotFound):
        workspaces.workspace_id_of("absent")


def test_suspending_and_resuming_are_audited_once_each(in_workspace):
    workspaces.set_suspended("default", True)
    workspaces.set_suspended("default", True)
    assert workspaces.current_workspace().suspended_at is not None

    workspaces.set_suspended("default", False)

    assert workspaces.current_workspace().suspended_at is None
    events = [entry.event for entry in audit.list_entries(Paging()).items]
    assert events == ["workspace_resumed", "workspace_suspended"]
