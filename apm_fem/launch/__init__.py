"""This package deals with processes: MPI launchers, communicators, signals, threads and the
console.
"""
