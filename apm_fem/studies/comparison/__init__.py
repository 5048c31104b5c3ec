"""This package compares the lattice with the equations, and gives a verdict."""
