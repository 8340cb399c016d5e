"""The change feed: pulls by cursor, the event stream, and who follows what."""
