"""Sync configs, filters, runs, the engine, schedules and freshness."""
