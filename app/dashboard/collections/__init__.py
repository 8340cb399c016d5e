"""Screens about one collection: its set-up, sync config, notices, warnings and holds."""
