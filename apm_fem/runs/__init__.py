"""This package has the two solvers, the driver that steps them, and the recorder of a run."""
