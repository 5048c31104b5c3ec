"""This package holds the two time schemes and the solvers of their implicit equations."""
