"""The lattice as a solver that the driver steps."""
