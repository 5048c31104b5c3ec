"""Periodic meshes, from gmsh or from users' files."""
