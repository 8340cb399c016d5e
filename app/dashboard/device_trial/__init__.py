"""Try a device: the browser replica, run in the dashboard as one of a connector's subjects."""
