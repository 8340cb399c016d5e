"""Webhooks: verified, applied and committed before they are answered."""
