"""`apm-fem compare`."""
