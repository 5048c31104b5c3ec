"""Work that takes many solves: convergence, sweeps, phase diagrams, comparisons."""
