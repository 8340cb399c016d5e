"""A subscriber that verifies every signature, and fails at random."""

import threading
from collections import Counter

from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.http_server import LoopbackServer, Response

ERROR, BUSY, HANG_UP, LOST_ANSWER = "500", "429", "hang-up", "hang-up after accepting"
_FAILURES = {
    ERROR: Response(status=500),
    BUSY: Response(status=429, headers={"Retry-After": 0}),
    HANG_UP: Response(wire=[]),
    LOST_ANSWER: Response(wire=[]),
}
FAILURES = tuple(_FAILURES)


class FlakyReceiver(LoopbackServer):
    def __init__(self, dice, chance_of_failure):
        self._dice, self._chance_of_failure = dice, chance_of_failure
        self._lock = threading.Lock()
        self._next_failures = []
        self.secret = None
        # In the order of arrival, with the repeats.
        self.accepted = []
        # The `webhook-id` of each request whose signature or id was wrong.
        self.unverified = []
        self.failures = Counter()
        # Called with a change that has been accepted, while the sender does not know that yet.
        self.before_answering = lambda change: None
        super().__init__()

    def respond(self, request):
        self.requests.clear()  # Nothing reads them, and a long run makes very many.
        if (change := self._verified(request)) is None:
            self.unverified.append(request.headers["webhook-id"])
            return Response()
        with self._lock:
            failure = self._failure()
            if failure in (None, LOST_ANSWER):
                self.accepted.append(change)
        if failure:
            return _FAILURES[failure]
        self.before_answering(change)
        return Response()

    def _verified(self, request):
        try:
            change = Webhook(self.secret).verify(request.body, dict(request.headers))
        except WebhookVerificationError:
            return None
        return change if change["id"] == request.headers["webhook-id"] else None

    def _failure(self):
        """Each kind comes once before any comes again, so that a short run has them all."""
        if self._dice.random() >= self._chance_of_failure:
            return None
        self._next_failures = self._next_failures or self._dice.sample(FAILURES, len(FAILURES))
        failure = self._next_failures.pop()
        self.failures[failure] += 1
        return failure
