# shim
from apm_fem.fem.kernels.local_matrices import GhostedValues as PatchField  # noqa
from apm_fem.fem.kernels.local_matrices import LocalMatrices as Patch  # noqa
