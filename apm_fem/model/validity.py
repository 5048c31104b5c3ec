"""These warnings are for models that are valid input, but outside the range of their law."""

import math

from apm_fem.model.flips import SinhFlips
from apm_fem.model.parameters import Model, law_of

_GREATEST_PREFACTOR = 10


def model_warnings(model: Model, least: float, greatest: float, with_field: bool) -> dict[str, str]:
    """Return the warnings, by topic, for total densities from `least` to `greatest`.

    Raise `InputError` if the law cannot be evaluated at one of those two densities.
    """
    warnings = {}
    if isinstance(model.flips, SinhFlips) and model.r > 0:
        threshold = model.r / (2 * math.log(_GREATEST_PREFACTOR))
        if least < threshold:
            warnings["sinh prefactor"] = (
                f"The sinh law's prefactor exp(r / 2 rho) diverges as rho -> 0. It exceeds "
                f"{_GREATEST_PREFACTOR} below the density {threshold:.3g}, and the least density "
                f"is {least:.3g}: flips are unphysically fast there, and steps short. "
                "The flip law poisson has no such factor."
            )
        if with_field and 2 * model.beta * model.J * least < model.r:
            alignment = 2 * model.beta * model.J
            bound = f"{model.r / alignment:.3g}" if alignment else "infinity"
            warnings["sinh against the field"] = (
                f"Under the sinh law a gas polarises against the field below the density "
                f"r / (2 beta J) = {bound}, and the least density is {least:.3g}. "
                "The lattice does not, and nor does the flip law poisson."
            )
    law = law_of(model)
    if law.is_tabulated:
        for total in (least, greatest):
            law.coupling(total, 0.0, total)
        if greatest > 1000 and law.table.greatest_density < 2 * greatest:
            warnings["poisson range"] = (
                f"The flip law poisson holds the rule {law.rule} up to the density "
                f"{law.table.greatest_density:.0f} only, and the greatest is {greatest:.4g}. "
                "A run fails if it gets there."
            )
    return warnings
