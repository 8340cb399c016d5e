"""Resources and memberships as they were."""
