"""Workspaces, users, tokens, permissions and the audit log."""
