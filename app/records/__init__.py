"""What an upstream says of one thing, and how that is made fit to store. No database."""
