"""Every screen knows of held changes, and the hold's page says who would lose what."""

import re

import pytest

from app.cli.run_display import show_outcome
from tests.support.api_client import api_client, sync
from tests.support.dashboard import add_user, logged_in, text_of
from tests.support.faulty_upstream import group, user
from tests.support.simulators.keycloak import KeycloakSimulator
from tests.support.sources import Source

HOLDING = {"massChanges": "hold", "removalGuard": {"maxCount": 1}}
MARKUP = "<i id=x>"


@pytest.fixture
def staff(stage, upstream):
    stage.report_processes_alive()
    upstream.put("user", *(user(n, active=True) for n in range(1, 41)))
    stage.sync(**HOLDING)
    return stage


def deactivate(upstream, numbers, **attributes):
    upstream.put("user", *(user(n, active=False, **attributes) for n in numbers))


def reviewed(visit, hold):
    return {"reviewed": re.search(r'name="reviewed" value="([^"]+)"', visit.get(hold).text)[1]}


def decide(visit, hold, decision, form=None):
    form = form or reviewed(visit, hold)
    return text_of(visit.post(f"{hold}/{decision}", form, follow_redirects=True))


def test_held_changes_alone_take_every_screen_out_of_green(app, admin, staff, upstream, capsys):
    deactivate(upstream, range(1, 31))
    with staff.mirror() as mirror:
        preview_id = mirror.preview().id
        run = mirror.sync()
        show_outcome("hr.user", run)
        run_path = f"/runs/{run.id}"
    add_user(app, workspace="sales")
    staff.share("sales", "user")
    sharer, person = logged_in(app, workspace="sales"), staff.resource_path("user", "u-1")

    for preview in (f"/runs/{preview_id}", f"/previews/{preview_id}"):
        assert "The guard would hold 30 changes" in admin.read(preview)
    assert "The guard holds a mass change" in capsys.readouterr().out
    for visit in (admin, sharer):
        assert "1 collection needs attention" in visit.read("/")
        for path in ("/", staff.path):
            assert "Directory: a change to 30 users is held" in visit.read(path)
            assert not re.search("Fresh |Success |removal", visit.read(path))
        assert "The guard held 30 changes" in visit.read(run_path)
        assert "A change to this resource is held" in visit.read(person)
        assert "Active, but in doubt" in visit.read(person)
    for path in (person, run_path):
        assert f"{staff.path}/collections/user/hold" in admin.get(path).text
        assert "/hold" not in sharer.get(path).text
    assert "Would become inactive" in admin.read(person)
    assert "Would become inactive" not in sharer.read(person)
    assert "30 changes in Directory's users" in admin.read("/audit-log?event=changes_held")
    metrics = api_client(app, staff.workspace_id).get("/metrics").text
    assert re.search(r"^syncstead_held_changes\{.*\} 30\.0$", metrics, re.M)


def test_the_page_lists_removals_and_changes_and_approving_decides_both(admin, staff, upstream):
    hold = f"{staff.path}/collections/user/hold"
    deactivate(upstream, range(1, 27), note=MARKUP)
    upstream.put("user", user(30, active=True) | {"email": None}, user(31))
    upstream.put("user", user(32, active=True) | {"displayName": None})
    upstream.remove("user", "u-39")
    upstream.remove("user", "u-40")
    staff.sync()

    both_pages = admin.read(hold) + admin.read(f"{hold}?changes=2")
    for words in (
        "2 of 40 users would go stale",
        "26 of 40 users would become inactive",
        "3 of 40 users would lose an email, a name or a status",
        "User 9 user9@example.com Active Would become inactive.",
        "User 30 user30@example.com Active Would lose user30@example.com.",
        "User 31 user31@example.com Active Would no longer be known to be active.",
        "User 32 user32@example.com Active Would be called “user32@example.com”.",
        "u-39 user Removal held",
        f"note nothing → {MARKUP}",
    ):
        assert words in both_pages
    assert "User 9 " not in admin.read(hold)
    assert MARKUP not in admin.get(hold).text
    assert "Keycloak" not in both_pages

    form = reviewed(admin, hold)
    assert "2 users marked stale and 29 users changed" in decide(admin, hold, "approve", form)
    assert "The hold has already ended" in decide(admin, hold, "approve", form)
    assert "u-9 user Inactive" in admin.read(f"{staff.path}/resources")
    approvals = admin.read("/audit-log?event=hold_approved")
    assert "approved 2 removals and 29 changes in Directory's users" in approvals


def test_only_the_changes_that_were_read_are_decided(admin, staff, upstream):
    hold = f"{staff.path}/collections/user/hold"
    deactivate(upstream, range(1, 4))
    staff.sync()
    first_seen = reviewed(admin, hold)
    staff.sync()
    assert reviewed(admin, hold) == first_seen

    deactivate(upstream, [3], title="Something else")
    staff.sync()
    assert "nothing was approved" in decide(admin, hold, "approve", first_seen)
    assert "nothing was dismissed" in decide(admin, hold, "dismiss", first_seen)

    assert "dismissed, and 3 changes dropped" in decide(admin, hold, "dismiss")
    page = admin.read(staff.resource_path("user", "u-1"))
    assert "set its latest record aside" in page
    assert "Review" not in page


def test_an_emptied_group_names_the_members_that_it_would_lose(admin, stage, upstream):
    upstream.put("user", user(1, active=False), user(2) | {"displayName": MARKUP})
    many = [f"x-{n:02}" for n in range(20)]
    upstream.put("group", group(1, ["g-2", "u-1", "u-2", *many]), group(2))
    stage.sync()
    stage.sync("group", **HOLDING)
    upstream.put("group", group(1))
    stage.sync("group")

    page = admin.get(f"{stage.path}/collections/group/hold")

    assert "1 of 2 groups would lose every member" in text_of(page)
    assert f"lose 23 members: Group 2 , User 1 Inactive , {MARKUP} , x-00 ," in text_of(page)
    assert "x-04 and 15 more" in text_of(page)
    assert MARKUP not in page.text


def test_an_uploads_job_says_that_its_changes_were_held(app, admin, workspace_id):
    sheet = Source(api_client(app, workspace_id), "sheet", "csv")
    sheet.configure("user", **HOLDING)
    for status in ("true", "false"):
        job = sheet.finish(sheet.upload("id,active\n" + "".join(f"{n},{status}\n" for n in "123")))

    page = admin.read(f"/connectors/{sheet.id}/jobs/{job['id']}")

    assert "The guard held 3 changes" in page
    assert "Needs a look" in page


def test_a_keycloak_hold_names_the_usual_cause(app, admin, workspace_id):
    api = api_client(app, workspace_id)
    with KeycloakSimulator() as keycloak:
        source = Source(api, "sso", "keycloak", keycloak.settings())
        source.configure("user", **HOLDING)
        pages = []
        for active in (True, False, True):
            keycloak.put("user", *(user(n, active=active) for n in range(1, 4)))
            sync(api, source.id)
            pages.append(admin.read(f"/connectors/{source.id}/collections/user/hold"))

    assert "While its LDAP server is down, Keycloak reports everyone as disabled" in pages[1]
    assert "Nothing is held" in pages[2]
