"""This module gives the width of the layer in which moving particles pile up at a wall."""

import math

import numpy as np

from apm_fem.model.system_model import AnyModel


def layer_width(model: AnyModel) -> float:
    """Return the least D_parallel / v of the moving states, or infinity if none moves."""
    directions, speeds = model.directions, np.linalg.norm(model.velocities, axis=1)
    along = np.einsum("si,sij,sj->s", directions, model.diffusion_tensors, directions)
    return float((along[speeds > 0] / speeds[speeds > 0]).min(initial=math.inf))
