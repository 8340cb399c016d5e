"""A pytest plugin that cuts costs which every test would pay, and no deployment does."""

import gc
from functools import cache

import pytest
from jinja2 import FileSystemBytecodeCache
from sqlalchemy.util import LRUCache
from werkzeug.routing import Rule

from app.core.database import db


class Compiled:
    """Templates and SQL, which each test's own app would otherwise compile again."""

    def __init__(self, folder):
        self._templates = FileSystemBytecodeCache(folder)
        self._statements = LRUCache(2000)
        self._dialect = None

    def lend_to(self, app):
        app.jinja_env.bytecode_cache = self._templates
        with app.app_context():
            engine = db.engine
        if self._dialect is None:
            # A dialect learns what the server can do from its first connection.
            engine.connect().close()
            engine.dispose()
            self._dialect = engine.dialect
        # The dialect is part of each statement's key.
        engine.dialect = self._dialect
        engine.update_execution_options(compiled_cache=self._statements)


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    return Compiled(tmp_path_factory.mktemp("templates"))


@pytest.fixture(scope="session", autouse=True)
def _url_builders_are_compiled_on_first_use():
    """Werkzeug compiles two functions for each route of each new app. A test calls few of them."""
    compile_now = Rule._compile_builder

    def compile_later(rule, append_unknown=True):
        builder = cache(lambda: compile_now(rule, append_unknown))
        return lambda *arguments, **values: builder()(*arguments, **values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Rule, "_compile_builder", compile_later)
        yield


def pytest_collection_finish():
    """The modules and the collected tests live to the end, so no collection need visit them."""
    gc.freeze()
    gc.set_threshold(100_000)
