"""This package runs the lattice as a solver that the driver steps."""
