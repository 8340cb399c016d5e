"""Syncstead: a trustworthy local copy of the records in upstream systems."""
