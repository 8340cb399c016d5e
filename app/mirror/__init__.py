"""Collections, the one write path, queries, history, memberships and the cache."""
