"""The lattice and the hydrodynamic equations, run from one case."""

import dataclasses
import os
from typing import Any

import numpy as np

from apm_fem.analysis.grid import Profile
from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.arrays import Floats
from apm_fem.cases.equations import Case, ModelSettings
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import NumericalError, require
from apm_fem.launch.communicators import from_root, on_root, world
from apm_fem.launch.console import Console
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.model.parameters import Model, magnetisations
from apm_fem.runs.ensemble import Ensemble, expected_densities
from apm_fem.runs.initial_field import named_start
from apm_fem.runs.loop import next_multiple
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.settings import ComparisonSettings

Row = dict[str, Any]
_AXES = [(1, 0), (0, 1)]


def compare(case_file: str | os.PathLike[str] | None = None, /, **settings: Any) -> Row:
    """Run both descriptions, with the settings of `apm-fem compare`; return what it prints."""
    case = ComparisonSettings.build(case_file, settings)
    return on_ranks(case.ranks, _compare, case)


def expectation(model: Model) -> tuple[bool, str]:
    """Whether quantitative agreement is owed, and why."""
    if model.gamma == 0 or (model.beta * model.J == 0 and model.r == 0):
        return (
            True,
            "Quantitative, where the profile is smooth on the scale of a site: the flips are linear.",
        )
    if model.flip_law == "exponential" and model.r == 0:
        return True, (
            "Quantitative up to terms in 1 / rho0, where the profile is smooth on the scale of a site, "
            "and until an instability amplifies the lattice's noise."
        )
    return False, (
        f"Qualitative only: the {model.flip_law} law with r = {model.r:g} is not a limit of the "
        "lattice, and its densities are on another scale. Nothing was fitted."
    )


def _compare(case: ComparisonSettings) -> Row:
    comm = world()
    console = Console(comm.rank == 0, case.quiet)
    folder = on_root(comm, lambda: StudyFolder("comparison", case.out, case.overwrite))
    densities = from_root(comm, lambda: expected_densities(case))
    model = case.rates().matching(case.model(), densities.sum() / len(densities))
    quantitative, expected = expectation(model)
    times = [0.0]
    while times[-1] < case.tmax:
        times.append(min(next_multiple(times[-1], case.every), case.tmax))
    console.note(f"The equations, with gamma = {model.gamma:.6g} to match the lattice's time")
    ensemble = Ensemble.scattered(case, comm, lambda _: densities)
    viewer = LatticeViewer(case.lattice().nodes, ensemble.particles)
    # The lattice holds a whole number of particles.
    equations, patterns = _solve(
        case, model, ensemble.particles / len(densities), times, comm, viewer, console
    )

    console.note(f"The lattice, {case.replicas} replicas of {ensemble.particles:,} particles")
    axis = int(np.argmax([profile.densities.var(axis=0).sum() for profile in equations[-1]]))
    rows, shown = [], []
    for t, profiles in zip(times, equations):
        console.show_progress(t, case.tmax)
        ensemble.advance(t)
        lattice = ensemble.from_all(
            ensemble.each(lambda _, r: viewer.profile(r.counts, _AXES[axis]))
        )
        # Stripes of different speeds drift apart, which says nothing of their shapes.
        row, curves = _differences(case, profiles[axis], lattice, align=not quantitative)
        rows.append({"t": t, **row})
        shown.append(curves)
    console.close()
    final = ensemble.from_all(
        ensemble.each(lambda _, r: viewer.pattern(r.counts.astype(float)).name)
    )
    result = {
        "expected": expected,
        "quantitative": quantitative,
        "equations": {"flip_law": model.flip_law, "r": model.r, "gamma": model.gamma},
        "pattern_equations": patterns,
        "pattern_lattice": max(sorted(set(final)), key=final.count),
        "axis": "xy"[axis],
        "aligned": not quantitative,
        "differences": rows,
        "warnings": list(console.warnings.values()),
    }

    def write() -> Row:
        from apm_fem.plots.lattice_pictures import draw_comparison

        assert folder is not None
        finished = folder.finish(result, rows, case.stored())
        draw_comparison(result, shown, case.stored(), folder.file("png"))
        return finished

    return from_root(comm, write)


def _solve(
    case: ComparisonSettings,
    model: Model,
    density: float,
    times: list[float],
    comm: Any,
    viewer: LatticeViewer,
    console: Console,
) -> tuple[list[list[Profile]], str]:
    """The equations' profiles along both axes at each time, and their last pattern."""
    from apm_fem.runs.discretisation import start_scheme
    from apm_fem.runs.probe import Probe

    lattice, cell = case.lattice(), case.cell
    require(
        not (case.L % cell or case.Ly % (cell * (1 + lattice.shifted)))
        and min(case.L, case.Ly) >= 3 * cell,
        f"Cells of {cell} sites do not tile the {case.L} x {case.Ly} lattice three times or more. "
        "Change --cell.",
    )
    sites = lattice.nodes
    coarse = dataclasses.replace(lattice, columns=case.L // cell, rows=case.Ly // cell).nodes
    nodes = on_root(
        comm,
        lambda: Nodes.on(Mesh(cell * coarse.points, coarse.triangles, sites.torus), case.degree),
    )
    start: Row = {
        name: getattr(case, name) for name in ("init", "init_file", "init_run", "init_time")
    }
    if isinstance(case.init, str):
        start["init"] = lambda x, y: named_start(case, sites.torus, np.column_stack([x, y])).T
    parameters = {name: getattr(case, name) for name in ModelSettings.kinds()}
    parameters |= {"gamma": model.gamma, "rho0": density}
    matched = Case(**parameters, **start, scheme="accurate", degree=case.degree, tol=case.tol)
    scheme = start_scheme(matched, comm, nodes, console.warn)
    probe, at_sites = (
        Probe(scheme, nodes, console.warn),
        nodes and nodes.interpolation(sites.positions),
    )
    profiles = []
    for t in times:
        while scheme.t < t:
            console.show_progress(scheme.t, case.tmax)
            try:
                scheme.step(t)
            except NumericalError as error:
                raise NumericalError(
                    f"The equations failed after t = {scheme.t:g}. {error}"
                ) from None
        pattern = probe.measure(t)[1].name
        whole = scheme.space.gather(scheme.densities)
        own = None
        if at_sites is not None:
            own = [viewer.profile(at_sites @ whole, axis) for axis in _AXES]
        profiles.append(comm.bcast(own))
    console.close()
    return profiles, pattern


def _differences(
    case: ComparisonSettings, equations: Profile, replicas: list[Profile], align: bool
) -> tuple[Row, dict[str, Floats]]:
    """One row of the table, and the curves behind it. Densities are relative to their mean."""
    mean = equations.total.mean()

    def fields(profile: Profile) -> Floats:
        moved = profile.densities
        if align and np.ptp(equations.total) > 0.05 * mean:
            moved = np.roll(
                moved, round(equations.shift_from(profile) / profile.period * len(moved)), axis=0
            )
        return np.array([moved.sum(axis=1), magnetisations(moved)[:, case.state - 1]]) / mean

    expected, samples = fields(equations), np.array([fields(profile) for profile in replicas])
    found, errors = samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    order = samples[:, 1].mean(axis=1)
    row = {
        "m_equations": expected[1].mean(),
        "m_lattice": order.mean(),
        "m_lattice_error": order.std(ddof=1) / len(order) ** 0.5,
        "rho_min_equations": expected[0].min() * mean,
        "rho_min_lattice": found[0].min() * mean,
        "rho_max_equations": expected[0].max() * mean,
        "rho_max_lattice": found[0].max() * mean,
        "profile_difference": np.sqrt(np.mean((found - expected) ** 2)),
        "profile_noise": np.sqrt(np.mean(errors**2)),
    }
    curves = {
        "positions": equations.positions,
        "equations": expected,
        "lattice": found,
        "errors": errors,
    }
    return {name: float(value) for name, value in row.items()}, curves
