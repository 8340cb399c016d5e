"""Workers, the scheduler, the heartbeat, clean-up, alerts and metrics."""
