"""The Directory: one search over every collection, with a filter builder, columns and exports."""
