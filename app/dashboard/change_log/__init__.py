"""The change log: the screen Changes, and its rows on other pages."""
