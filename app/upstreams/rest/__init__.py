"""Any JSON API, described by settings alone."""
