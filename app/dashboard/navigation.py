"""Menu entries and connector tabs. A screen's module lists its own in `menu` and `tabs`.

Each is shown only to those whose role lets them open its endpoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, TypeVar

from flask import Flask, request

from app.connectors.models import Connector
from app.dashboard.access import may, scope_of


@dataclass(frozen=True)
class _Link:
    label: str
    endpoint: str
    order: int


@dataclass(frozen=True)
class MenuEntry(_Link):
    icon: str
    section: Literal["mirror", "workspace", "account"] = "workspace"
    # The key that opens it from any page.
    shortcut: str | None = None
    # The beginnings of other screens' paths, on which it is the current entry too.
    covers: tuple[str, ...] = ()


@dataclass(frozen=True)
class ConnectorTab(_Link):
    """Its endpoint takes `connector_id`."""

    shown_for: Callable[[Connector], bool] = lambda connector: True
    # Whether a workspace that the connector is shared with sees it too.
    when_shared: bool = False

    @property
    def leads_in(self) -> bool:
        """Whether it is about a way for records to arrive. Those tabs stand together."""
        return 40 <= self.order < 60


LinkT = TypeVar("LinkT", bound=_Link)


def init_navigation(app: Flask, screens: Sequence[ModuleType]) -> None:
    menu: list[MenuEntry] = [entry for screen in screens for entry in getattr(screen, "menu", ())]
    tabs: list[ConnectorTab] = [tab for screen in screens for tab in getattr(screen, "tabs", ())]

    @app.template_global()
    def navigation(section: str) -> list[tuple[MenuEntry, bool]]:
        covering = (entry.endpoint for entry in menu if request.path.startswith(entry.covers))
        here = next(covering, request.endpoint)
        return [link for link in _offered(menu, here) if link[0].section == section]

    @app.template_global()
    def connector_tabs(connector: object) -> list[tuple[ConnectorTab, bool]]:
        if isinstance(connector, Connector):
            fitting = [tab for tab in tabs if tab.shown_for(connector)]
        else:
            fitting = [tab for tab in tabs if tab.when_shared]
        return _offered(fitting, request.endpoint)

    app.add_template_test(lambda connector: not isinstance(connector, Connector), "shared")


def _offered(links: Sequence[LinkT], here: str | None) -> list[tuple[LinkT, bool]]:
    """Each link with whether it is the current one: this very page, or else its screen's first."""
    allowed = sorted((link for link in links if may(scope_of(link.endpoint))), key=_order)
    screen = (here or "").rpartition(".")[0] + "."
    candidates = [link for link in allowed if link.endpoint == here]
    candidates += [link for link in allowed if link.endpoint.startswith(screen)]
    return [(link, link in candidates[:1]) for link in allowed]


def _order(link: _Link) -> int:
    return link.order
