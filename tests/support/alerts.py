"""A destination for alerts on loopback."""

from app.core.database import db
from app.core.validation import validate
from app.ops.alerts.announcing import announce_changes
from app.ops.alerts.delivering import deliver_next
from app.ops.alerts.destinations import NewDestination, create_destination
from tests.support.http_server import LoopbackServer, Response

SECRET_PATH = "/hooks/the-secret-part"


class Receiver(LoopbackServer):
    """Answers with the statuses in `answers`, and then with 200."""

    def __init__(self):
        self.answers = []
        super().__init__()
        self.address = self.url + SECRET_PATH

    def respond(self, request):
        return Response(request.target.encode(), self.answers.pop(0) if self.answers else 200)

    def subscribe(self, **fields):
        """In the current scope's workspace."""
        new = validate(NewDestination, {"name": "On call", "url": self.address, **fields})
        return create_destination(new)

    def events(self):
        return [request.json["type"] for request in self.requests]

    def news(self, app):
        """Does a scheduler's round. Gives the bodies that arrived in it."""
        db.session.rollback()
        before = len(self.requests)
        with app.app_context():
            announce_changes()
            while deliver_next():
                pass
        return [request.json for request in self.requests[before:]]
