"""What every form gets: it belongs to one workspace and version, acts once, and loses nothing."""
