"""Finite elements: the only place that imports DOLFINx and PETSc."""
