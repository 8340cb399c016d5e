"""What Syncstead sends: signed posts, for alerts and for subscriptions."""
