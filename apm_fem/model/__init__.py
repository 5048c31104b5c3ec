"""The model's equations and lattice rates, stated once for all solvers. It needs only NumPy."""
