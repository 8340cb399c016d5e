"""Records that are sent to Syncstead: webhooks, push jobs and uploads."""
