"""What a write records about its changes, for history and for the feed."""
