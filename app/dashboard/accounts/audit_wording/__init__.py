"""Audit entries as sentences."""
