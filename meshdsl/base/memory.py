"""How much memory a job may still take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")
# For each version of control groups, by its controller: the file of the cap, and the key of what cannot be reclaimed.
_GROUP_KEYS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def free_memory() -> int:
    """In bytes: what the machine has free, or less under the cap of a shell, a container or a cluster's job."""
    return max(min([int(psutil.virtual_memory().available), *_left_of_address_space(), *_left_in_groups()]), 0)


def _left_of_address_space() -> Iterator[int]:
    if sys.platform == "linux":  # elsewhere `ulimit -v` does not bind
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield cap - process.memory_info().vms


def _left_in_groups() -> Iterator[int]:
    """A process that passes the cap of its control group, or of one above that, is killed with no message."""
    with suppress(OSError, ValueError):
        for _, controller, name in (line.split(":", 2) for line in _OWN_GROUPS.read_text("utf-8").splitlines()):
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents) if controller in _GROUP_KEYS else ():
                folder, (cap, used) = _ALL_GROUPS / controller / group, _GROUP_KEYS[controller]
                with suppress(OSError, ValueError):  # a group with no cap has no such file, or says "max"
                    usage = (folder / "memory.stat").read_text("utf-8").split()
                    yield int((folder / cap).read_text("utf-8")) - int(usage[usage.index(used) + 1])
