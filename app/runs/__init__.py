"""Pulling from upstreams: the queue of runs, their leases and schedules, and the engine."""
