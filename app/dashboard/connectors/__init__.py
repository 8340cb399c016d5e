"""Screens that list, add, edit and delete connectors."""
