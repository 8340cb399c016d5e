"""Reading the mirror: lists, search, memberships, exports and the lookup cache."""
