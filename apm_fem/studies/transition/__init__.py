"""`apm-fem transition`."""
