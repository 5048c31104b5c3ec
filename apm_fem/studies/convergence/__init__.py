"""`apm-fem converge`."""
