"""Who follows the change feed and how far behind, its resets, and the keys for licences."""

from uuid import UUID

from flask import Blueprint, flash, render_template, request, url_for
from flask.typing import ResponseReturnValue

from app.accounts.permissions import ADMIN, READ
from app.connectors.store import get_connector
from app.dashboard.access import go_to, requires
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import MenuEntry
from app.feed import signing_keys
from app.feed.followers import followed_aggregates, list_followers
from app.feed.reset import reset_feed

blueprint = Blueprint("followers", __name__)
menu = [MenuEntry("Followers", "dashboard.followers.index", 40, "feed", "mirror")]


@blueprint.get("/followers")
@requires(READ)
def index() -> str:
    search = argument("search")
    return render_template(
        "followers.html",
        search=search,
        followers=list_followers(requested_paging(), search),
        aggregates=followed_aggregates(),
        signing_keys=signing_keys.listed_keys(),
    )


@blueprint.post("/connectors/<uuid:connector_id>/feed/<resource_type>/reset")
@requires(ADMIN)
def reset(connector_id: UUID, resource_type: str) -> ResponseReturnValue:
    [name] = reset_feed(get_connector(connector_id), resource_type)
    flash(f"The feed of {name} is reset. Each follower takes a new snapshot at its next pull.")
    return go_to(url_for(".index"))


@blueprint.post("/followers/signing-key/rotate")
@requires(ADMIN)
def rotate_signing_key() -> ResponseReturnValue:
    revokes = "revoke_former" in request.form
    signing_keys.rotate(revokes)
    earlier = "fail on each device once it has pulled" if revokes else "work until they expire"
    flash(f"A new key signs licences from now on. Earlier licences {earlier}.")
    return go_to(url_for(".index"))
