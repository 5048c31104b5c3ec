"""The lattice model, by Monte Carlo in numba. It needs neither DOLFINx nor MPI."""
