"""The hydrodynamic equations as a solver that the driver steps."""
