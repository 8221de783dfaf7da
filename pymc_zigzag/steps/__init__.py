"""Step methods for `pm.sample`."""
