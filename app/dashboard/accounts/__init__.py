"""Screens about who has access: members, tokens, shares, one's password and the audit log."""
