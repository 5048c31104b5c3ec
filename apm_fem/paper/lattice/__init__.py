"""Figs. 8 to 14: Monte Carlo on the lattice."""
