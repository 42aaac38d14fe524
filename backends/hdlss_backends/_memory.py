"""How much memory this process may use."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's own groups and of all above them, in either version of the layout."""
    groups = [["", "", "/"], ["", "memory", "/"]]
    with suppress(OSError):
        groups += [line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()]
    for _, controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            (CGROUP_ROOT / "memory", "memory.limit_in_bytes") if controllers else (CGROUP_ROOT, "memory.max")
        )
        own = Path(path.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())


def host_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                limits.append(max(0, limit - taken))
    return min(limits)
