"""The public keys, and the licences that are in use, which follow the profile's settings."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from syncstead_client.errors import Refused, Unreachable
from syncstead_client.licenses import Expected, claims_of, verify
from syncstead_client.server import Server
from syncstead_client.store import Store
from syncstead_client.transport import Json

log = logging.getLogger("syncstead_client")

# The store's notes. The second leads from each licence in use to the one that now stands for it.
_KEYS, _LICENSES = "keys", "licenses"


@dataclass(frozen=True)
class Wallet:
    server: Server
    store: Store
    token_digest: str
    connector: str | None
    clock: Callable[[], float]

    def request(self, bundle_id: str, bundle_sha256: str) -> str:
        text = self._issued(bundle_id, bundle_sha256)
        self.remember(text)
        return text

    def _issued(self, bundle_id: str, bundle_sha256: str) -> str:
        text = self.server.new_license(bundle_id, bundle_sha256, self.connector)
        # It may be signed with a key that is newer than the last pull.
        self.fetch_keys()
        return text

    def fetch_keys(self) -> None:
        keys = self.server.keys()
        self.store.change_note(self.token_digest, _KEYS, lambda _: keys)

    def settings_of(self, text: str, expected: Expected) -> dict[str, bool]:
        keys = self.store.note(_KEYS)
        claims = verify(text, keys, expected)
        if (current := self.store.note(_LICENSES).get(text, text)) != text:
            claims = verify(current, keys, expected)
        return dict(claims["settings"])

    def remember(self, text: str) -> None:
        if text not in self.store.note(_LICENSES):
            self._change(lambda held: {text: text} | held)

    def renew_outdated(self, settings: Mapping[str, bool]) -> Iterator[Json]:
        """Gives a report of each bundle whose licence differs from these settings."""
        held = self._unexpired(self.store.note(_LICENSES))
        outdated: dict[tuple[str, str], dict[str, list[str]]] = {}
        for text, claims in ((text, claims_of(current)) for text, current in held.items()):
            if differing := _differences(claims["settings"], settings):
                bundle = claims["bundleId"], claims["bundleSha256"]
                outdated.setdefault(bundle, {})[text] = differing
        for (bundle_id, bundle_sha256), texts in outdated.items():
            yield {
                "type": "license",
                "bundleId": bundle_id,
                "bundleSha256": bundle_sha256,
                "changed": sorted({name for names in texts.values() for name in names}),
                "license": self._replace([*texts], bundle_id, bundle_sha256),
            }

    def _replace(self, texts: list[str], bundle_id: str, bundle_sha256: str) -> str | None:
        """After a failure they stay outdated, so the next pull tries again."""
        try:
            new = self._issued(bundle_id, bundle_sha256)
        except (Refused, Unreachable) as failure:
            log.warning("The licence for %s cannot be issued again: %s", bundle_id, failure)
            return None
        self._change(lambda held: held | dict.fromkeys(texts, new))
        return new

    def _change(self, change: Callable[[Json], Json]) -> None:
        self.store.change_note(self.token_digest, _LICENSES, lambda h: change(self._unexpired(h)))

    def _unexpired(self, held: Json) -> Json:
        return {text: new for text, new in held.items() if claims_of(text)["exp"] > self.clock()}


def _differences(one: Mapping[str, bool], other: Mapping[str, bool]) -> list[str]:
    return [name for name in {*one, *other} if one.get(name) != other.get(name)]
