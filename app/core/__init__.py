"""Settings, errors, time, secrets, the two stores and transactions."""
