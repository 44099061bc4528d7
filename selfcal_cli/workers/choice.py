"""The user's choice of workers: this process, local cores, or a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from selfcal_cli.errors import InputError
from selfcal_cli.workers.dask_waiting import DEFAULT_WAIT
from selfcal_cli.workers.pool import Pool, ThisProcess

if TYPE_CHECKING:
    from selfcal_cli.workers.dask_pool import DaskPool

SCHEDULER_CORES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "LSB_DJOB_NUMPROC")


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (by default one a core), or the Dask scheduler at `dask`."""

    jobs: int | None = None
    dask: str | None = None
    dask_wait: int = DEFAULT_WAIT  # seconds, each time that the cluster has no workers
    tell: Callable[[str], None] | None = None  # is given word of such a wait

    @contextmanager
    def started(self, tasks: int | None = None, *, scratch: Path | None = None) -> Iterator[Pool]:
        """These workers, for the length of the block.

        `tasks` is how many there are, if known, and `scratch` the run's private folder, if any.
        """
        if self.dask:
            with self.cluster() as cluster:
                cluster.expect(tasks or 1, and_no_more=bool(tasks))
                yield cluster
            return
        jobs = self._local_jobs(tasks)
        if jobs == 1:
            yield ThisProcess()
            return
        from selfcal_cli.workers.joblib_pool import local_pool

        with local_pool(jobs, scratch) as pool:
            yield pool

    def cluster(self) -> AbstractContextManager["DaskPool"]:
        """The Dask cluster, for a caller that tells it later how much work to `expect`."""
        assert self.dask
        _require_dask()
        from selfcal_cli.workers.dask_pool import connected

        return connected(self.dask, self.dask_wait, self.tell)

    def _local_jobs(self, tasks: int | None) -> int:
        if self.jobs == 1 or tasks == 1:
            return 1
        from joblib import effective_n_jobs

        wanted = self.jobs or available_cores()
        if tasks:
            wanted = min(wanted, tasks)
        return int(effective_n_jobs(wanted))  # one, where joblib cannot start processes


def available_cores() -> int:
    """Those that affinity and cgroups allow, and no more than a scheduler has granted."""
    from joblib import cpu_count

    granted = [os.environ.get(name, "") for name in SCHEDULER_CORES]
    # LSF's count is of all hosts. This is "host slots host slots ...", and a job runs on the first.
    granted += os.environ.get("LSB_MCPU_HOSTS", "").split()[1:2]
    return min([int(cpu_count()), *(int(n) for n in granted if n.isdecimal() and int(n) > 0)])


def _require_dask() -> None:
    if not find_spec("distributed"):
        raise InputError(
            "--dask needs the extra 'dask'; run pip install '.[dask]' in selfcal's checkout, "
            "or pip install 'dask[distributed]'"
        )
