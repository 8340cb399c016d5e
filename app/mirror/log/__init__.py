"""What a write records about its changes: for history, the feed, the change log and the past."""
