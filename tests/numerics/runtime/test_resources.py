"""Limits of memory and cores, read from control groups laid out as the kernel lays them out."""

import sys
from types import SimpleNamespace

import pytest

from tqdsl.numerics.runtime import resources

MIB = 2**20
V2 = "30 24 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / {top}/unified rw - cgroup2 cgroup2 rw\n"
)
IN_V1 = "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/\n"


def v1(folder, memory, quota):
    return {
        f"memory/{folder}/memory.limit_in_bytes": memory,
        f"cpu,cpuacct/{folder}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{folder}/cpu.cfs_period_us": 100000,
    }


def v2(folder, memory, quota):
    return {f"{folder}/memory.max": memory, f"{folder}/cpu.max": f"{quota} 100000"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("mounts", "root", "groups", "files", "cores"),
    [
        (V2, "/", "0::/\n", v2(".", 64 * MIB, 250000), 3),
        (V2, "/", "0::/a/b\n", v2("a", 64 * MIB, 400000) | v2("a/b", "max", "max"), 4),
        (V2, "/", "0::/a/b\n", v2("a", 99 * MIB, 400000) | v2("a/b", 64 * MIB, 50000), 1),
        (V2, "/", "0::/a\n", v2("other", MIB, 100000) | {"a/memory.high": 64 * MIB}, 16),
        (V1, "/", IN_V1, v1("job", 64 * MIB, 200000) | v1("job/step", 2**63 - 4096, -1), 2),
        (V1, "/job/step", IN_V1, v1(".", 64 * MIB, 500000), 5),
        (V1, "/job", IN_V1, {"memory/memory.stat": f"hierarchical_memory_limit {64 * MIB}"}, 16),
    ],
)
def test_the_tightest_limit_above_the_process_binds(
    mounts, root, groups, files, cores, tmp_path, monkeypatch
):
    top = tmp_path / "control groups"
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        mounts.format(root=root, top=str(top).replace(" ", r"\040"))
    )
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(16))
    assert (resources.available_memory(), resources.usable_cores()) == (64 * MIB, cores)


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_without_control_groups_the_memory_is_the_machines(platform, tmp_path, monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(resources, "sys", SimpleNamespace(platform=platform))
    assert resources.available_memory() == psutil.virtual_memory().total
    assert 1 <= resources.usable_cores() <= psutil.cpu_count()
