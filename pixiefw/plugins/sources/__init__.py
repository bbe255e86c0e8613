"""Sources of time-ordered data."""
