"""Regions, their meshes and lattices, and the densities and fields that a run starts from."""
