"""Webhooks: verified, and applied or stored, before they are answered."""
