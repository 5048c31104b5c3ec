"""The local matrices agree with those that DOLFINx assembles."""

import numpy as np
import pytest

from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.fem import weak_form
from apm_fem.fem.backend import ufl
from apm_fem.fem.kernels.local_matrices import LocalMatrices
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import world
from apm_fem.model.parameters import Model


@pytest.mark.parametrize("degree", [1, 3])
def test_matrices_on_curved_cells(degree):
    mesh = Box("square", 12, 4, obstacle=(1, 6, 2), grading=1).mesh()
    model, space = Model(4, 0.75, 1.0), LocalSpace(world(), Nodes.on(mesh, degree))
    matrices = LocalMatrices(model, space)
    rho, w = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
    forms = [weak_form.transport(model, space.mesh, state, rho, w) for state in range(4)]
    own = matrices.mass.copy()
    for form, values in zip([weak_form.mass(rho, w), *forms], [own.data, *matrices.transport.T]):
        own.data = np.ascontiguousarray(values)
        plain = space.assemble(form).convert("dense").getDenseArray().copy()
        assert np.abs(own.toarray() - plain[np.ix_(matrices.row_of, matrices.row_of)]).max() < 1e-12
