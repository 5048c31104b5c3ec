"""Homogeneous states and their stability."""
