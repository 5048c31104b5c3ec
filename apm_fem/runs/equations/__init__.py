"""The solver of the hydrodynamic equations, which the driver steps."""
