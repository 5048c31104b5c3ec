"""Particles times time per second of the Monte Carlo, on one core. About a minute.

python benchmarks/monte_carlo.py [kernels] [extremes]
"""

from statistics import median

from measuring import command, row, run_parts, seconds, table

from apm_fem.cases.lattice import LatticeCase
from apm_fem.launch.communicators import Alone
from apm_fem.runs.initial_field import external_field
from apm_fem.runs.lattice.ensemble import Ensemble, LatticeStart

MAIN = {"q": 4, "L": 200, "beta": 0.8, "epsilon": 0.9, "rho0": 3}


def warm_ensemble(settings, method=None, time=20):
    case = LatticeCase(**settings)
    start, field = LatticeStart.of(case), external_field(case, case.lattice().nodes)
    ensemble = Ensemble(case, Alone(), round(start.densities.sum()), start.state, method, field)
    ensemble.advance(time)
    return ensemble


def rate(ensemble, millions=3.0):
    """In millions a second, over that many millions."""
    until = ensemble.t + 1e6 * millions / ensemble.particles
    return millions / seconds(lambda: ensemble.advance(until))


def kernels():
    table(
        "Millions of particles x time per second at beta = 0.8, epsilon = 0.9, rho0 = 3, from a band "
        "(medians of 5 alternating rounds)",
        *["case", "`--algorithm paper`", "fast", "ratio", "`apm-fem mc`, sampling included"],
        "its ratio",
    )
    for q, L in [(4, 200), (6, 200), (4, 640)]:
        settings = MAIN | {"q": q, "L": L}
        literal, quick = warm_ensemble(settings, "literal", 0.1), warm_ensemble(settings, time=5)
        slow, fast = map(median, zip(*((rate(literal, 0.1), rate(quick)) for _ in range(5))))
        flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
        whole = command("mc", *flags, "--tmax", 20 if L > 200 else 300)
        delivered = whole["particles"] * whole["t"] / whole["seconds_stepping"] / 1e6
        row(f"q = {q}, L = {L}", slow, fast, fast / slow, delivered, delivered / slow)


def extremes():
    table(
        "The same, beside the main case (medians of 5 alternating rounds)",
        *["case", "method", "rate", "share of the main case's", "attempts per particle and time"],
    )
    crowded = {"beta": 0.6, "epsilon": 1.5, "rho0": 100, "L": 50}
    cold = {"beta": 2, "epsilon": 1.5, "rho0": 3, "L": 100}
    cases = [("main", MAIN, None), ("crowded", crowded, None), ("cold", cold, None)]
    cases += [("cold, forced", cold, "rejection-free")]
    ensembles = [warm_ensemble(settings, method) for _, settings, method in cases]
    rates = list(zip(*([rate(one, 1.0) for one in ensembles] for _ in range(5))))
    for (name, *_), ensemble, own in zip(cases, ensembles, rates):
        table_of_events = getattr(ensemble.each(lambda _, replica: replica)[0], "_table", None)
        attempts = table_of_events.attempt_rate if table_of_events else ""
        row(name, ensemble.method, median(own), median(own) / median(rates[0]), attempts)


if __name__ == "__main__":
    run_parts({"kernels": kernels, "extremes": extremes})
