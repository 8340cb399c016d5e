"""Syncstead: a trustworthy local copy of the records in upstream systems."""

import sys

from app.core.paths import CLIENT

# The server answers checks with the replica's own code. It takes the copy that came with it, so a
# deployment installs nothing more, and no other version of the client can take its place.
sys.path.insert(0, str(CLIENT))
