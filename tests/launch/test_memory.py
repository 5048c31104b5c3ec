from pathlib import Path

import pytest
from support import mc

from apm_fem import InputError
from apm_fem.launch import environment
from apm_fem.launch.environment import available_bytes


@pytest.mark.parametrize(
    ("controller", "system", "name", "none"),
    [
        ("", "cgroup2 cgroup2 rw", "memory.max", "max"),
        ("memory", "cgroup cgroup rw,memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
)
@pytest.mark.parametrize("root", ["/", "/box"])
def test_the_limit_is_that_of_the_job(controller, system, name, none, root, tmp_path, monkeypatch):
    limits = {
        "": none,
        "job_1": 2 * 10**8,
        "job_1/step": 10**9,
        "job_1/step/task": none,
        "job_2": 1,
    }
    for group, limit in limits.items():
        Path("groups", group).mkdir()
        Path("groups", group, name).write_text(f"{limit}\n")
    Path("mountinfo").write_text(f"2 1 0:2 {root} {tmp_path}/groups rw - {system}\n")
    Path("cgroup").write_text(f"3:cpu:/job_2\n0:{controller}:{Path(root, 'job_1/step/task')}\n")
    monkeypatch.setattr(environment, "_PROC_SELF", tmp_path)
    assert available_bytes() == 2 * 10**8
    with pytest.raises(InputError, match=r"0\.2 GB for this job"):
        mc(L=1000, tmax=0)
