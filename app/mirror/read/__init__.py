"""Reading the mirror. Routes use `reader.Reader`, and the other modules do its work."""
