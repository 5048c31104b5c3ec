"""All of the theory at one point of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

from apm_fem.model.parameters import Model
from apm_fem.theory import long_waves
from apm_fem.theory.dispersion import dispersion, fastest_mode
from apm_fem.theory.homogeneous import (
    DoesNotExist,
    critical_temperature,
    critical_temperature_limit,
    decays,
    gas_spinodal,
    magnetisation,
    rho_star,
    state_densities,
)


def summary(model: Model, rho0: float, k: tuple[float, ...] | None = None) -> dict[str, Any]:
    """What `apm-fem theory --json` prints. `reasons` says why each None is one.

    With a wavevector `k`, the gas's and the liquid's rates and modes there are included.
    """

    def uniformly_stable(phase: str) -> bool:
        return decays(model.flip_jacobian(state_densities(model, rho0, phase)))

    def modes(phase: str) -> list[dict[str, Any]]:
        assert k is not None
        rates, vectors = dispersion(model, rho0, k, phase)
        return [
            {"growth_rate": rate.real, "frequency": 0.0 - rate.imag}
            | {"vector": [[entry.real, entry.imag] for entry in vector]}
            for rate, vector in zip(rates.tolist(), vectors.T.tolist())
        ]

    quantities: dict[str, Callable[[], Any]] = {
        "T_c": lambda: critical_temperature(model),
        "T_c_limit": lambda: critical_temperature_limit(model),
        "rho_star": lambda: rho_star(model),
        "phi_gas": lambda: gas_spinodal(model),
        "M": lambda: magnetisation(model, rho0),
        "M_lower": lambda: magnetisation(model, rho0, "lower"),
        "gas_stable": lambda: uniformly_stable("gas"),
        "liquid_uniformly_stable": lambda: uniformly_stable("liquid"),
        "lower_uniformly_stable": lambda: uniformly_stable("lower"),
        "lambda_parallel": lambda: long_waves.lambda_parallel(model, rho0),
        "lambda_perp": lambda: long_waves.lambda_perp(model, rho0),
        "phi_liq_parallel": lambda: long_waves.liquid_spinodal(model, "parallel"),
        "phi_liq_perp": lambda: long_waves.liquid_spinodal(model, "perp"),
        "epsilon_star": lambda: long_waves.epsilon_star(model),
        "epsilon_star_quadratic": lambda: long_waves.epsilon_star_expansions(model)[0],
        "epsilon_star_linear": lambda: long_waves.epsilon_star_expansions(model)[1],
        "fastest_gas_mode": lambda: dataclasses.asdict(fastest_mode(model, rho0, "gas")),
        "fastest_liquid_mode": lambda: dataclasses.asdict(fastest_mode(model, rho0)),
    }
    if k is not None:
        quantities |= {"gas_modes": lambda: modes("gas"), "liquid_modes": lambda: modes("liquid")}
    result = {"q": model.q, "beta": model.beta, "epsilon": model.epsilon, "rho0": rho0}
    reasons = {}
    values: dict[str, Any] = dict.fromkeys(quantities)
    for name, compute in quantities.items():
        try:
            values[name] = compute()
        except DoesNotExist as error:
            reasons[name] = str(error)
    return result | values | {"reasons": reasons}


def orientation(model: Model, rho0: float) -> str:
    """Where the parameters lie, in a line."""
    if model.gamma == 0:
        return "Without flips the states move freely."
    gas = (
        "stable" if decays(model.flip_jacobian(state_densities(model, rho0, "gas"))) else "unstable"
    )
    try:
        growth = long_waves.lambda_parallel(model, rho0), long_waves.lambda_perp(model, rho0)
    except DoesNotExist as error:
        liquid = str(error)
    else:
        ways = " and ".join(way for way, rate in zip(("along", "across"), growth) if rate > 0)
        liquid = f"the liquid (M = {magnetisation(model, rho0):.3g}) is " + (
            f"unstable {ways} its motion" if ways else "stable to long waves"
        )
    return f"At the density {rho0:.4g} the gas is {gas}, and {liquid}."
