"""Builds the Flask application that web, workers, the scheduler and commands all use."""

from importlib import import_module
from pkgutil import iter_modules

from flask import Flask
from flask_migrate import Migrate

from app import api
from app.core import paths
from app.core.database import db, init_database
from app.core.logs import configure_logging
from app.core.redis_store import init_redis
from app.core.settings import Settings
from app.dashboard import init_dashboard
from app.web.bodies import init_bodies
from app.web.cross_origin import init_cross_origin
from app.web.errors import init_errors
from app.web.hardening import init_hardening
from app.web.probes import init_probes
from app.web.request_log import init_request_log
from app.web.routing import TextConverter
from app.web.throttling import init_throttling


def create_app(settings: Settings) -> Flask:
    configure_logging(settings.log_format)
    app = Flask("app", template_folder=paths.TEMPLATES, static_folder=paths.STATIC)
    app.config.update(SETTINGS=settings, SECRET_KEY=settings.secret_key)
    _import_models()
    init_database(app, settings)
    init_redis(app, settings)
    Migrate(app, db, directory=str(paths.MIGRATIONS))
    init_request_log(app)
    init_bodies(app)
    init_hardening(app, settings)
    init_cross_origin(app)
    init_probes(app, settings)
    init_throttling(app, settings)
    init_errors(app)
    _register_api(app)
    init_dashboard(app)
    return app


def _register_api(app: Flask) -> None:
    # An external id may hold `//`, which must not be tidied into another id.
    app.url_map.merge_slashes = False
    app.url_map.converters["text"] = TextConverter
    for found in iter_modules(api.__path__, f"{api.__name__}."):
        if blueprint := getattr(import_module(found.name), "blueprint", None):
            app.register_blueprint(blueprint)


def _import_models() -> None:
    """Tables name each other in foreign keys, so all must be known before any is used."""
    for module in sorted(paths.PACKAGE.rglob("models.py")):
        import_module(".".join(module.relative_to(paths.PACKAGE.parent).with_suffix("").parts))
