"""What happens: the two solvers, the one driver that steps them, and its observers."""
