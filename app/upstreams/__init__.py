"""One module per kind of upstream. Nothing here knows Flask or the database."""
