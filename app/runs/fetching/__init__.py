"""Pages in, lots out. Threads and recognition stay inside this package."""
