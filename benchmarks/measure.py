"""Timing and peak memory, of calls and of whole commands."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

# A child's peak memory starts at its parent's, so a fresh, small process launches each command.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float  # the peak resident memory of the largest process
    cpu_seconds: float


def command(*arguments: object, program: Sequence[str] = ()) -> Cost:
    """Run `selfcal` as a user would, start-up included; or another installation's `program`."""
    program = program or [sys.executable, "-m", "selfcal_cli"]
    line = [sys.executable, "-c", _LAUNCHER, *program, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"selfcal {' '.join(map(str, arguments))} failed:\n{done.stderr}")
    seconds, peak, cpu_seconds = map(float, done.stdout.split())
    return Cost(seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), cpu_seconds)


def seconds(call: Callable[[], object], repeats: int) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return median(times)


def report(
    what: str, value: float, *, at_most: float | None = None, at_least: float | None = None
) -> None:
    """Print a figure, and how it stands against its target if it has one."""
    target = ""
    if at_most is not None:
        target = f"at most {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        target = f"at least {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    print(f"  {what:64} {value:9.3g}  {target}", flush=True)
