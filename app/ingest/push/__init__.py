"""Push jobs: accepted as rows with an outbox, then applied in order by a worker."""
