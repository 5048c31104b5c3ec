"""The equations, stated once for every solver. NumPy only."""
