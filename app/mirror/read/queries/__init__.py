"""Which resources match: the `Query`, the filter language, and the SQL that they become."""
