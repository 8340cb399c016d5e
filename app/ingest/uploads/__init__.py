"""Uploaded spreadsheets, each of which becomes a push job that is a complete listing."""
