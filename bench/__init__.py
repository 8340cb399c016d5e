"""Measures Syncstead beside the floor and beside dlt. `bin/bench` runs it."""
