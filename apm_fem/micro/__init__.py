"""This package simulates the lattice model by Monte Carlo. It needs neither DOLFINx nor MPI."""
