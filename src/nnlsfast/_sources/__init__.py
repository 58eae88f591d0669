"""Point sources."""
