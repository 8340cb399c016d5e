"""What the mirror remembers of its own changes."""
