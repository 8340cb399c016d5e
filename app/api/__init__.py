"""The JSON API, one module per subject, and what every web request shares. See `routing`."""
