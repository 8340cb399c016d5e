"""The application as gunicorn loads it."""

import os

from flask import Flask

from app.core.settings import Settings
from app.factory import create_app


def create_web_app() -> Flask:
    return create_app(Settings.from_environment(os.environ))
