"""How many cores this process may use."""

import math
import os
from functools import cache
from pathlib import Path


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except (OSError, ValueError):
        return []


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups allow, which is a container's limit."""
    folders = []
    for line in _words(root / "proc/self/cgroup") or ["0::/", "1:cpu:/"]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            # Each group above this one limits it too, and a container may see only the top.
            own = Path(group.lstrip("/"))
            mounts = {controllers, "cpu"} if controllers else {""}
            folders += [root / "sys/fs/cgroup" / m / g for m in mounts for g in (own, *own.parents)]
    quota = math.inf
    for folder in folders:
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if its quota could not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))
