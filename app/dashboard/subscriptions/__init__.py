"""Subscriptions, their deliveries, and what an admin does with them."""
