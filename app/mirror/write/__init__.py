"""The one write path, what a listing has seen, and how resources leave."""
