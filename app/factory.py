"""Builds the Flask application that web, workers, the scheduler and commands all use."""

from importlib import import_module

from flask import Flask
from flask_migrate import Migrate

from app.core import paths
from app.core.database import db, init_database
from app.core.logs import configure_logging
from app.core.redis_store import init_redis
from app.core.settings import Settings


def create_app(settings: Settings) -> Flask:
    configure_logging(settings.log_format)
    app = Flask("app", template_folder=paths.TEMPLATES, static_folder=paths.STATIC)
    app.config.update(SETTINGS=settings, SECRET_KEY=settings.secret_key)
    _import_models()
    init_database(app, settings)
    init_redis(app, settings)
    Migrate(app, db, directory=str(paths.MIGRATIONS))
    return app


def _import_models() -> None:
    """Tables name each other in foreign keys, so all must be known before any is used."""
    for module in sorted(paths.PACKAGE.rglob("models.py")):
        import_module(".".join(module.relative_to(paths.PACKAGE.parent).with_suffix("").parts))
