"""How much memory this process can still take."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_KIB = 1024
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def free_memory() -> float:
    """Return the bytes left under the tightest limit, or infinity if the system names none."""
    if sys.platform == "win32":
        return math.inf  # it never promises more than it has, so a MemoryError is sure to come
    import resource

    own = _sizes(Path("/proc/self/status"))
    machine = _sizes(Path("/proc/meminfo"))
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    left = [machine.get("MemAvailable", installed) + machine.get("SwapFree", 0)]
    left += [cap - own.get("VmRSS", 0) for cap in _container_caps()]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap, _ = resource.getrlimit(kind)
        if cap != resource.RLIM_INFINITY:
            left.append(cap - own.get(used, 0))
    return max(min(left), 0)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""


def _sizes(path: Path) -> dict[str, int]:
    """Read one of Linux's lists of sizes, in bytes."""
    lines = re.findall(r"(?m)^(\w+):\s+(\d+) kB$", _text(path))
    return {name: int(size) * _KIB for name, size in lines}


def _container_caps() -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in either version."""
    for version, group in re.findall(
        r"(?m)^\d+:(memory|):/(.*)$", _text(Path("/proc/self/cgroup"))
    ):
        name = "memory.limit_in_bytes" if version else "memory.max"
        for level in (Path(group), *Path(group).parents):
            cap = _text(_CONTROL_GROUPS / version / level / name).strip()
            if cap.isdigit():
                yield int(cap)
