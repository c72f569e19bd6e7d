"""The memory and the cores that this process may use.

Containers and batch systems set their limits in Linux's control groups, which psutil does not read.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def available_memory() -> int:
    """The bytes that this process may use: the machine's, or less under a limit."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
    import resource

    bounds = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        *(resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)),
        *_memory_limits(_PROCESS),
    ]
    return min(bound for bound in bounds if bound > 0)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def usable_cores() -> int:
    """The cores that this process may use: the machine's, or fewer under a limit."""
    if sys.platform == "win32":
        import psutil

        return len(psutil.Process().cpu_affinity()) or os.cpu_count() or 1
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *_core_limits(_PROCESS)])


@cache
def _memory_limits(process: Path) -> tuple[int, ...]:
    limits = []
    for group in _control_groups(process, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
        # Version 1 also tells the limit of the ancestors that a container cannot see.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
        limits += map(int, inherited)
    return tuple(limits)


@cache
def _core_limits(process: Path) -> tuple[int, ...]:
    """Each group's quota of processor time over its period, rounded up."""
    limits = []
    for group in _control_groups(process, "cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in names for number in _numbers(group / name)]:
            case [quota, period]:
                limits.append(-(-quota // period))
    return tuple(limits)


def _control_groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's own groups and of all above them, whose limits bind it too."""
    # Version 2 has one hierarchy, which is listed without any controller's name.
    own = {
        name: PurePosixPath(path)
        for names, path in re.findall(r"^\d+:(.*?):(.*)", _text(process / "cgroup"), re.MULTILINE)
        for name in names.split(",")
    }
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)"
    for root, point, unified, options in re.findall(mounts, _text(process / "mountinfo"), re.M):
        group = own.get("" if unified else controller)
        if group and (unified or controller in options.split(",")):
            # A container mounts only its own part of the hierarchy, from `root` down.
            visible = group.is_relative_to(root := _unescaped(root)) and ".." not in group.parts
            below = group.relative_to(root) if visible else PurePosixPath()
            yield from (Path(_unescaped(point), part) for part in (below, *below.parents))


def _unescaped(path: str) -> str:
    """The table of mounts writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. No limit is written as "max" or as -1."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
