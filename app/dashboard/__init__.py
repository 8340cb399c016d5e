"""The dashboard: one module per screen, in the same folders as the templates.

`init_dashboard` registers every module that has a `blueprint`.
"""

import pkgutil
from importlib import import_module

from flask import Blueprint, Flask
from htmx_flask import Htmx

from app.dashboard.access import init_access
from app.dashboard.error_pages import render_error
from app.dashboard.formatting import init_formatting
from app.dashboard.navigation import init_navigation
from app.web.errors import render_pages_with


def init_dashboard(app: Flask) -> None:
    modules = [import_module(m.name) for m in pkgutil.walk_packages(__path__, f"{__name__}.")]
    screens = [module for module in modules if hasattr(module, "blueprint")]
    dashboard = Blueprint("dashboard", __name__)
    for screen in screens:
        dashboard.register_blueprint(screen.blueprint)
    Htmx(app)
    init_access(app, dashboard)
    init_formatting(app)
    init_navigation(app, screens)
    render_pages_with(app, render_error)
    app.register_blueprint(dashboard)
