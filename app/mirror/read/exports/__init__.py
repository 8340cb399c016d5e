"""Resources as files: JSON Lines, CSV and workbooks."""
