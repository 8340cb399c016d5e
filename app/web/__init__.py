"""What every web request shares, for the API and the dashboard alike."""
