"""The first screen: whether anything needs a person."""

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.dashboard.access import requires
from app.dashboard.navigation import MenuEntry

blueprint = Blueprint("overview", __name__)
menu = [MenuEntry("Overview", "dashboard.overview.index", 10, "overview", "mirror")]


@blueprint.get("/")
@requires(READ)
def index() -> str:
    return render_template("overview.html")
