"""Settings, errors, time, secrets, the two stores and the Record type."""
