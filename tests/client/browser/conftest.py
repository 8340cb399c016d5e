import pytest


@pytest.fixture
def token(token_for):
    return token_for("ada")


@pytest.fixture
def app_tab(web_app):
    return web_app.tab()


@pytest.fixture
def replica(app_tab, token, tenant):
    return app_tab.open(token)


@pytest.fixture
def stored_text(app_tab):
    """All that the origin keeps in IndexedDB."""
    script = """async () => {
      const done = (request) => new Promise((resolve) => {
        request.onsuccess = () => resolve(request.result);
      });
      const rows = [];
      for (const { name } of await indexedDB.databases()) {
        const database = await done(indexedDB.open(name));
        for (const table of database.objectStoreNames) {
          rows.push(await done(database.transaction(table).objectStore(table).getAll()));
        }
        database.close();
      }
      return JSON.stringify(rows);
    }"""
    return lambda: app_tab.page.evaluate(script)
