"""The user's choice of workers: this process, local cores, or a Dask cluster."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

from selfcal_cli.errors import InputError
from selfcal_cli.workers.pool import Pool, ThisProcess
from selfcal_cli.workers.processes import Processes

SCHEDULER_CORES = ("SLURM_CPUS_PER_TASK", "LSB_DJOB_NUMPROC")


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (by default one a core), or the Dask scheduler at `dask`."""

    jobs: int | None = None
    dask: str | None = None

    @contextmanager
    def started(self, tasks: int | None = None) -> Iterator[Pool]:
        """These workers, for the length of the block. `tasks` is how many there are, if known."""
        if self.dask:
            _require_dask()
            from selfcal_cli.workers.dask_pool import connected

            with connected(self.dask) as cluster:
                yield cluster
            return
        jobs = self.jobs or available_cores()
        if jobs == 1 or tasks == 1 or os.name != "posix":
            yield ThisProcess()
            return
        with closing(Processes(jobs)) as processes:
            yield processes


def available_cores() -> int:
    """Those that affinity and cgroups allow, and no more than a scheduler has granted."""
    from joblib import cpu_count

    granted = [os.environ.get(name, "") for name in SCHEDULER_CORES]
    return int(min([cpu_count(), *(int(n) for n in granted if n.isdecimal() and int(n))]))


def _require_dask() -> None:
    if not find_spec("distributed"):
        raise InputError(
            "--dask needs the extra 'dask'; run pip install '.[dask]' in selfcal's checkout, "
            "or pip install 'dask[distributed]'"
        )
