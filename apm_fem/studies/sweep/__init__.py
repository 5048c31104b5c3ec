"""`apm-fem sweep`."""
