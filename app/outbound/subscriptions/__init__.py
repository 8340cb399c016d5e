"""Delivering the change log to applications."""
