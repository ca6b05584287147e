"""Automatic derivatives: the three backends, their vetting, and Jacobians from their passes."""
