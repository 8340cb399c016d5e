"""Telling people when a collection fails, goes old or holds removals."""
