"""Writes a model's flip law as C. No parameter is in the text, so that a sweep compiles once."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.laws.shared_table import MACROS, SharedTable
from apm_fem.model.flips import PoissonFlips
from apm_fem.model.formulas.formula import ARITHMETIC, COMPARISONS, FUNCTIONS
from apm_fem.model.lagging import has_source
from apm_fem.model.parameters import Model, law_of

# Arithmetic on the total density alone stays scalar.
_C = {
    **ARITHMETIC,
    **{name: f"vector_{name}(SPREAD({{}}))" for name in FUNCTIONS},
    **{name: f"one_if(SPREAD({{}}) {sign} SPREAD({{}}))" for name, sign in COMPARISONS.items()},
    "power": "vector_power(SPREAD({}), SPREAD({}))",
    "where": "choose(SPREAD({}) != 0, SPREAD({}), SPREAD({}))",
}


class CompiledLaw(NamedTuple):
    source: str
    constants: Floats
    table: SharedTable | None = None  # which the constants point to


def compiled_law(model: Model) -> CompiledLaw:
    """The constants start with gamma, whether there is a uniform field, and that field."""
    law = law_of(model)
    shared = [model.gamma, has_source(model), *(model.field or [0.0] * model.q)]
    if isinstance(law, PoissonFlips):
        table = SharedTable(law.table)
        constants = np.array([*shared, model.q * law.beta_J, *table.address_digits], float)
        return CompiledLaw(_joined(MACROS, "poisson.h"), constants, table)
    lines, numbers = law.formula.assignments(_C, first=len(shared))
    statements = "".join(f"__auto_type {line}; " for line in lines)
    macros = {
        "FEELS_FIELDS": int(law.feels_fields),
        "GIVES_FLOW": int(law.kind == "flow"),
        "FORMULA": f"({{ {statements}SPREAD(t{len(lines) - 1}); }})",
    }
    return CompiledLaw(_joined(macros, "traced.h"), np.array([*shared, *numbers], float))


def _joined(macros: Mapping[str, object], file: str) -> str:
    definitions = [f"#define {macro} {value}" for macro, value in macros.items()]
    files = [Path(__file__).with_name(name) for name in ("vector_math.h", "pairs.h", file)]
    return "\n".join(definitions + [path.read_text() for path in files])
