"""Who is in which group, by which path, and how groups nest."""
