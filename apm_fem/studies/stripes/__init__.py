"""`apm-fem stripe` and `phase-diagram`."""
