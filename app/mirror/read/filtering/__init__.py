"""The filter language: its grammar, and the SQL that a filter becomes."""
