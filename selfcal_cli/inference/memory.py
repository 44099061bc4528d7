"""Refusing a fit whose dense matrices this machine cannot hold, before it makes them."""

from contextlib import suppress
from pathlib import Path

import psutil

from selfcal_cli.errors import InputError

MATRICES, MATRICES_WITH_CHECKS = 4.1, 6.3  # at the peak, as measured with 14,500 parameters
SMALL_BYTES = 200_000_000  # any machine has that
CGROUPS = Path("/sys/fs/cgroup")


def require_memory(parameters: int, *, checks: bool = False) -> None:
    """Raise InputError if a fit of this many dense parameters needs more memory than there is.

    With `checks`, the matrices of the checks count too.
    """
    needed, without_checks = (8 * n * parameters**2 for n in (MATRICES_WITH_CHECKS, MATRICES))
    if not checks:
        needed = without_checks
    if needed > SMALL_BYTES and needed > (usable := usable_bytes()):
        remedy = "use fewer cells, a lower degree or a coarser `per`, or ask for more memory"
        if without_checks <= usable:
            remedy += f"; with fit.checks: false it needs {without_checks / 1e9:.1f} GB"
        raise InputError(
            f"fit.terms: {parameters:,} parameters need about {needed / 1e9:.1f} GB of memory, and "
            f"this process can have {usable / 1e9:.1f} GB; {remedy}"
        )


def usable_bytes() -> int:
    """Return the bytes of memory that this process may use.

    That is the machine's memory, or a lower limit of a batch job, a container or `ulimit -v`.
    """
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    with suppress(AttributeError):  # only Linux tells it
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def _cgroup_limits() -> list[int]:
    """Return the memory limits in bytes of this process's control group and those above it.

    Both versions of Linux's control groups are read. The list is empty if there is no limit to
    read.
    """
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in ("", "memory"):
                name = "memory.limit_in_bytes" if controller else "memory.max"
                cgroup = Path(path.lstrip("/"))
                for folder in (cgroup, *cgroup.parents):
                    with suppress(OSError, ValueError):  # there is none, or it says "max"
                        limits.append(int((CGROUPS / controller / folder / name).read_text()))
    return limits
