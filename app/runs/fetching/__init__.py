"""Pages in, lots out. The engine uses `Fetcher` and `Lot`, and sees no thread and no digest."""
