"""A Run or a Dataset gives its own run's data, or none."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import DATA, mc, small_run

import apm_fem
from apm_fem import InputError


def test_another_working_folder_does_not_lead_to_another_run():
    first = small_run(rho0=1, out="out")
    dataset, sent = first.to_xarray(), pickle.dumps(first)
    assert (first.folder, first.summary["out"]) == (Path("out"), "out")
    Path("other").mkdir()
    os.chdir("other")
    small_run(rho0=2, out="out")
    for run in (first, pickle.loads(sent), apm_fem.open_run(first.summary["out"])):
        assert run.summary["rho_mean"] == pytest.approx(1)
    assert float(dataset.rho.mean()) == pytest.approx(1)


@pytest.mark.parametrize("released", [False, True])
def test_replaced_run_is_not_read_as_the_old_one(released):
    shutil.copytree(DATA / "format_1/paper", "out") if released else small_run(out="out")
    old = apm_fem.open_run("out")
    lazy, loaded = old.to_xarray(), old.to_xarray().load()
    apm_fem.resume("out", tmax=3, quiet=True)
    assert old.times[-1] == 3
    small_run(rho0=2, out="out", overwrite=True)
    readers = [old.densities, old.profile, old.to_xarray, lazy.rho.mean, lambda: apm_fem.plot(old)]
    for read in [*readers, lambda: old.summary, lambda: old.case, lambda: old.series]:
        with pytest.raises(InputError, match="replaced"):
            read()
    assert float(loaded.rho.max()) > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: small_run(q="inf", angles=5, epsilon=0.4, init="gas", seed=2**70, petsc_options=""),
        lambda: small_run(init="gas", mode=[1, 0], field=[0.1, 0, 0, 0], flip_law="sinh"),
        lambda: small_run(init_run=small_run(out="\u00e9").folder, unstructured=True),
        lambda: mc(L=4, rho0=0.5, tmax=1, seed=2**40),
    ],
)
def test_dataset_pickles_and_goes_to_netcdf(make):
    dataset = make().to_xarray()
    assert pickle.loads(pickle.dumps(dataset)).identical(dataset)
    dataset.to_netcdf("out.nc")
    with xarray.open_dataset("out.nc") as again:
        assert again.equals(dataset)
        assert again.attrs.keys() == dataset.attrs.keys()
        assert str(again.attrs["seed"]) == str(dataset.attrs["seed"])


def test_the_mode_keeps_its_released_name():
    dataset = small_run(init="gas", mode=[1, 0]).to_xarray()
    for same in (dataset, dataset.copy(), pickle.loads(pickle.dumps(dataset))):
        assert same.attrs["mode"] == same.attrs.get("mode") == same.mode == [1, 0]
    assert "mode" not in small_run().to_xarray().attrs


def test_xarrays_own_keywords_are_taken():
    result = small_run()
    for keywords in [{"decode_times": False}, {"decode_cf": False}, {"mask_and_scale": False}]:
        assert np.array_equal(xarray.open_dataset(result.folder, **keywords).time, [0, 2])
    with pytest.raises(TypeError, match="decode_tims"):
        xarray.open_dataset(result.folder, decode_tims=False)
