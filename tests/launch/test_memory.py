import resource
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


def test_the_address_space_is_granted_to_each_process(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**7, 10**7))
    environment.require_memory(3e7, "It", "", processes=4)
    with pytest.raises(InputError, match="would need"):
        environment.require_memory(3e7, "It", "", processes=2)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 96),
        ({"cpu.cfs_quota_us": "300000", "cpu.cfs_period_us": "100000"}, 3),
        ({"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, 96),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    is_version_2 = "cpu.max" in files
    for name, text in files.items():
        Path(name).write_text(text + "\n")
    system = "cgroup2 cgroup2 rw" if is_version_2 else "cgroup cgroup rw,cpu,cpuacct"
    Path("mountinfo").write_text(f"2 1 0:2 / {tmp_path} rw - {system}\n")
    Path("cgroup").write_text("0::/pod\n" if is_version_2 else "3:cpu,cpuacct:/pod\n")
    monkeypatch.setattr(environment, "_PROC_SELF", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(96))
    assert environment.usable_cores() == cores
