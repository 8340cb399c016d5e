"""Screens about records that are sent to us: pushes, uploads and webhooks."""
