"""The memory and cores of a process with no cluster, under Slurm or in a cgroup."""

import os
from types import SimpleNamespace

import pytest

from distla import _machine as machine
from distla._engine.resources import Resources

GIB = 2**30
V1, V2 = "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/", "0::/job/step"


@pytest.fixture(autouse=True)
def large_machine(monkeypatch, tmp_path):
    for name in os.environ:
        if name.startswith("SLURM"):
            monkeypatch.delenv(name)
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GIB))
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)


def cores_and_gib():
    resources = Resources.of_this_process()
    return resources.cores, 2 * resources.memory / GIB


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        (V2, {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"}, (64, 64)),
        (V2, {"job/step/memory.max": "max", "job/memory.max": GIB, "job/cpu.max": "25 10"}, (3, 1)),
        (V2, {"job/step/memory.high": GIB, "other/cpu.max": "1 1"}, (64, 1)),
        (V2, {"memory.max": 2 * GIB}, (64, 2)),  # a container
        (V1, {"memory/job/memory.limit_in_bytes": GIB}, (64, 1)),
        (V1, {"cpu/job/cpu.cfs_quota_us": 20, "cpu/job/cpu.cfs_period_us": 10}, (2, 64)),
        (V1, {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 10}, (64, 64)),
    ],
)
def test_the_own_cgroup_and_those_above_it_are_heeded(tmp_path, own, files, expected):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert cores_and_gib() == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"MEM_PER_NODE": "1024"}, (4, 1)),
        ({"MEM_PER_CPU": "512"}, (4, 2)),
        ({"MEM_PER_NODE": "0"}, (4, 64)),
        ({"MEM_PER_NODE": "4096", "STEP_TASKS_PER_NODE": "4(x2)"}, (1, 1)),
        ({"MEM_PER_NODE": "4096", "STEP_TASKS_PER_NODE": "4", "PTY_PORT": "1"}, (4, 4)),
    ],
)
def test_slurms_variables_are_heeded_on_a_node(monkeypatch, variables, expected):
    for name, value in (variables | {"CPUS_ON_NODE": "4", "STEP_NUM_TASKS": "8"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert cores_and_gib() == (64, 64)  # salloc's shell, on a login node
    monkeypatch.setenv("SLURMD_NODENAME", "n1")
    assert cores_and_gib() == expected
