"""The workspace's connectors."""

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.dashboard.access import requires
from app.dashboard.navigation import MenuEntry

blueprint = Blueprint("connectors", __name__)
menu = [MenuEntry("Connectors", "dashboard.connectors.index", 20, "connector", "mirror")]


@blueprint.get("/connectors")
@requires(READ)
def index() -> str:
    return render_template("overview.html")
