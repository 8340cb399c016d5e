"""The `syncstead` command, and the processes and servers that it runs."""
