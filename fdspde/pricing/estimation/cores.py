"""Find how many cores this process may use, which is the default count of worker threads.

In a container, `os.cpu_count` gives the cores of the host, though a quota may allow far fewer. More
threads than the quota would only be throttled, so it is read from Linux's control groups.
"""

import math
import os
from functools import cache
from pathlib import Path

# Where the process's own groups cannot be read, try the top group of cgroup v2 and that of v1.
_TOP_GROUPS = ("0::/", "1:cpu:/")


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if its quota could not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time the control groups allow. It is infinite without a limit."""
    return min(map(_quota_in, _group_folders(root)), default=math.inf)


def _group_folders(root: Path) -> list[Path]:
    """The folders of all control groups that may limit this process's time."""
    folders = []
    for line in _words(root / "proc/self/cgroup") or _TOP_GROUPS:
        # A line is "id:controllers:group". Under cgroup v2 it names no controllers.
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(group.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            # Each group above this one limits it too, and a container may see only the top one.
            folders += [root / "sys/fs/cgroup" / mount / level for level in (own, *own.parents)]
    return folders


def _quota_in(folder: Path) -> float:
    """A group's time allowed in each period over that period, from the files of v2 or of v1."""
    words = _words(folder / "cpu.max")
    if not words:
        words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
    if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
        return int(words[0]) / int(words[1])
    return math.inf


def _words(file: Path) -> list[str]:
    """The words in a file, or none if it cannot be read."""
    try:
        return file.read_text().split()
    except (OSError, ValueError):
        return []
