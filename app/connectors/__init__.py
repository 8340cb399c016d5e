"""Connector rows, their settings and their shares."""
