"""Screens that show resources and what changed in them."""
