"""A group's members at an earlier time, and who belonged when."""
