"""`fields.given` holds this reader."""

from apm_fem.domain.fields.given import read_initial_state

__all__ = ["read_initial_state"]
