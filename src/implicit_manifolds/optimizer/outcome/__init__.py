"""What a run tells its user: each iterate, the status and the result."""
