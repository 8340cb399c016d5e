"""Reading the change log."""
