"""PostgreSQL and Valkey from the `embedded` extra, reachable through private sockets only."""
