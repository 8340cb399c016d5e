from datetime import timedelta

import pytest

from app.core.clock import now
from app.core.database import db
from app.mirror.collections import ensure_collection
from app.mirror.write.plan import Origin
from tests.support.mirrored import Mirrored
from tests.support.writing import write


class Written(Mirrored):
    """Calls the write path directly."""

    def write(self, resource_type, *records, seconds_ago=0, **lists):
        collection = ensure_collection(self.connector, resource_type)
        origin = Origin("webhook", "event-1", now() - timedelta(seconds=seconds_ago), now())
        plan = write(collection, origin, records, **lists)
        db.session.commit()
        return plan


@pytest.fixture
def mirror(in_workspace):
    return Written("push", {})
