import sys
from pathlib import Path

import numpy as np
import pytest
from support import finish, spawn

from apm_fem import InputError
from apm_fem.launch.agreement import require_same_on_all

FARM = """
import apm_fem
from mpi4py import MPI
rank, small = MPI.COMM_WORLD.rank, dict(L=8, tmax=0, quiet=True)
for call in [
    lambda: apm_fem.run(beta=(0.6, 0.9)[rank], N=4, **small),
    lambda: apm_fem.mc(out=f"r{rank}", **small),
    lambda: apm_fem.mc(beta=(0.6, "cold")[rank], **small),
    lambda: apm_fem.resume(f"r{rank}"),
    lambda: apm_fem.sweep(vary={"beta": [1]}, solver="mc", seed=rank, **small),
    lambda: (apm_fem.run, apm_fem.mc)[rank](**small),
]:
    try:
        call()
    except apm_fem.InputError as error:
        print(error, file=open(f"refused{rank}", "a"))
"""


def test_ranks_that_were_asked_different_things_all_refuse():
    assert finish(spawn(sys.executable, "-c", FARM, ranks=2))[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["refused0", "refused1"]
    causes = ["differ in beta", "differ in out", "'cold'", "in folder", "in seed", "command"]
    for name in ("refused0", "refused1"):
        lines = Path(name).read_text().splitlines()
        assert [cause in line for cause, line in zip(causes, lines, strict=True)] == [True] * 6


def start(density):
    return lambda x, y: [density] * 4


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (start(1), start(1), True),
        (start(1), start(2), False),
        (start(np.ones(3)), start(np.arange(3.0)), False),
        (lambda x, y: x, lambda x, y: y, False),
        (Path("a"), Path("b/../a"), True),
    ],
)
def test_functions_and_paths_count_by_what_they_are(one, other, same):
    class Pair:
        size, seen = 2, list[dict]()

        def allgather(self, own):
            self.seen.append(own)
            return self.seen

    require_same_on_all(Pair(), {"init": one})
    if same:
        require_same_on_all(Pair(), {"init": other})
    else:
        with pytest.raises(InputError, match="differ in init"):
            require_same_on_all(Pair(), {"init": other})
    assert len(Pair.seen) == 2
