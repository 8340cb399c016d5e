"""What every upstream that speaks HTTP shares: the client, authentication and paging."""
