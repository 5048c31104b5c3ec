"""Time schemes, and their linear solves."""
