import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import mc, small_run

import apm_fem
from apm_fem import InputError
from apm_fem.storage.reader import RunReader
from apm_fem.storage.summary import EquationSummary, LatticeSummary


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_stored_case_repeats_the_run():
    first = small_run(q="inf", angles=8, epsilon=0.4, beta=0.5, seed=3, init="bubble")
    again = apm_fem.run(first.folder / "case.toml", quiet=True)
    assert np.array_equal(again.densities(), first.densities())
    assert all(first.versions[name] for name in ("apm_fem", "dolfinx", "petsc", "mpi", "numpy"))


def test_a_run_is_replaced_only_when_asked():
    small_run(out="kept", every=1)
    Path("kept/notes.txt").write_text("mine")
    before = contents("kept")
    for settings in [
        {},
        {"overwrite": True, "dt": 5},
        {"overwrite": True, "petsc_options": "-ksp_type nonsense"},
    ]:
        with pytest.raises(InputError):
            small_run(out="kept", **settings)
    assert contents("kept") == before
    assert small_run(out="kept", overwrite=True, init_run="kept").times.tolist() == [0, 2]
    assert len(list(Path("kept/frames").iterdir())) == 2
    assert Path("kept/notes.txt").read_text() == "mine"


def test_other_files_are_never_replaced():
    Path("mine").mkdir()
    Path("mine/case.toml").write_text("beta = 0.7")
    with pytest.raises(InputError, match=r"case\.toml"):
        small_run(out="mine", overwrite=True)


def test_xdmf_points_at_the_fields():
    result = small_run(out="a <b> & $é", every=1)

    def read(item):
        dtype = {"Float": "<f", "Int": "<i"}[item.get("NumberType")] + item.get("Precision")
        shape = tuple(map(int, item.get("Dimensions").split()))
        offset = int(item.get("Seek"))
        return np.fromfile(result.folder / item.text, dtype, np.prod(shape), offset=offset).reshape(
            shape
        )

    grids = ET.parse(result.folder / "fields.xdmf").findall("Domain/Grid/Grid")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == [0, 1, 2]
    points, triangles = (
        read(grids[1].find(f"{name}/DataItem")) for name in ("Geometry", "Topology")
    )
    assert np.linalg.det(np.diff(points[triangles], axis=1)).sum() / 2 == pytest.approx(144)
    fields = {node.get("Name"): read(node[0]) for node in grids[1].findall("Attribute")}
    assert fields["rho_3"] == pytest.approx(result.sample(points, 1)[:, 2])
    assert fields["rho"] == pytest.approx(result.sample(points, 1).sum(axis=1))


def test_xarray_dataset():
    result = small_run(every=1)
    dataset = xarray.open_dataset(result.folder, engine="apm_fem")
    assert dataset.identical(result.to_xarray())
    assert dataset.attrs["beta"] == 0.75
    assert np.array_equal(dataset.rho_state.sel(time=1, state=2), result.densities(1)[:, 1])
    means = dataset.weighted(dataset.weight).mean("node")
    assert means.rho.values == pytest.approx([1.33] * 3)
    assert means.magnetisation.sel(state=1).values == pytest.approx(result.series["m_1"])


def test_sampling_is_periodic_and_linear_between_nodes():
    result = small_run(q=6, unstructured=True)
    nodes, rng = RunReader(result.folder).nodes, np.random.default_rng(0)
    barycentric = rng.dirichlet([1, 1, 1], len(nodes.triangles))
    points = np.einsum("ck,ckx->cx", barycentric, nodes.points[nodes.triangles])
    points += rng.integers(-50, 50, points.shape) @ result.periods
    expected = np.einsum(
        "ck,cks->cs", barycentric, result.densities()[nodes.unknown[nodes.triangles]]
    )
    assert result.sample(points) == pytest.approx(expected, abs=1e-11)
    with pytest.raises(InputError, match="nearest is at 2"):
        result.sample(points, 1.7)


def test_summaries_hold_what_their_types_say():
    for result, kind in [(small_run(), EquationSummary), (mc(L=4, tmax=2), LatticeSummary)]:
        assert result.summary.keys() - {"m_1", "m_2", "m_3", "m_4"} == kind.__required_keys__
