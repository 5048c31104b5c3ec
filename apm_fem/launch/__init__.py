"""Processes: MPI launchers, communicators, signals, threads and the console."""
