"""This package holds the finite elements. No other package imports DOLFINx or PETSc."""
