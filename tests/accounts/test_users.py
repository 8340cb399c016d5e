import pytest

from app.accounts import audit, members, users
from app.core.errors import Invalid, NotFound
from app.core.paging import Paging


@pytest.fixture
def ada(in_workspace):
    members.create_user("ada@example.test", "admin", "first password")
    return users.authenticate("ada@example.test", "first password")


def test_changing_a_password_ends_the_other_logins(ada):
    renewed = users.change_password(ada.id, "first password", "second password")

    assert users.account_for_login(ada.login_id) is None
    assert users.account_for_login(renewed.login_id) == renewed
    assert users.authenticate(ada.email, "first password") is None
    assert users.authenticate(ada.email, "second password") == renewed
    assert audit.list_entries(Paging(), event="password_changed").total == 1


@pytest.mark.parametrize(("current", "new"), [("a guess", "long enough"), ("first password", "x")])
def test_a_refused_change_keeps_the_password_and_the_logins(ada, current, new):
    with pytest.raises(Invalid):
        users.change_password(ada.id, current, new)
    assert users.authenticate(ada.email, "first password") == ada


def test_a_reset_gives_a_random_password_and_ends_every_login(ada):
    password = users.reset_password("ADA@example.test")

    assert users.account_for_login(ada.login_id) is None
    assert users.authenticate(ada.email, password).id == ada.id
    with pytest.raises(NotFound):
        users.reset_password("nobody@example.test")


def test_a_malformed_login_id_is_nobody(ada):
    for login_id in ("", "x:y", str(ada.id), f"{ada.id}:0:0"):
        assert users.account_for_login(login_id) is None
