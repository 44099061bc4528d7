"""An adaptive Dask cluster on loopback, behind a stand-in for a batch queue."""

import os
import subprocess
import sys
from contextlib import contextmanager

import dask.config
from distributed import Scheduler, SchedulerPlugin, SpecCluster
from distributed.deploy.spec import ProcessInterface
from helpers import ROOT
from workers.dask_cluster import LOOPBACK

# A job does its imports while it is queued, so that jobs which start together join together.
JOB = """
import os, pathlib, time
import selfcal_cli.workers.dask_task
from distributed.cli.dask_worker import main
pathlib.Path(f"queued-{os.getpid()}").touch()
while not os.path.exists(f"start-{os.getpid()}"):
    time.sleep(0.02)
main()
"""


class Job(ProcessInterface):
    """As in dask-jobqueue, to start it is only to submit it."""

    def __init__(self, scheduler, name, folder):
        super().__init__()
        self.folder = folder
        self.options = [scheduler, f"--name={name}", "--nthreads=1", "--no-nanny", *LOOPBACK]

    async def start(self):
        variables = {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        self.process = subprocess.Popen(
            [sys.executable, "-c", JOB, *self.options],
            cwd=self.folder,
            env=os.environ | variables,
            stderr=subprocess.DEVNULL,
        )
        await super().start()

    async def close(self):
        self.process.kill()
        self.process.wait()
        await super().close()


class Queue(SchedulerPlugin):
    """Holds every job for a quarter of an hour, by a clock of its own."""

    def __init__(self, cluster, folder, size):
        self.cluster, self.folder, self.size = cluster, folder, size
        self.address = cluster.scheduler_address
        self.busy = set()  # the workers that have finished a task
        self.now, self.due = 0, 900

    def monotonic(self):
        """Minutes pass at each look. Jobs start only once `size` of them are queued."""
        self.now = min(self.now + 180, self.due)
        processes = [job.process for job in list(self.cluster.workers.values())]
        jobs = [process.pid for process in processes if process.poll() is None]
        ready = [pid for pid in jobs if (self.folder / f"queued-{pid}").exists()]
        if self.now == self.due and len(ready) == self.size:
            for pid in ready:
                (self.folder / f"start-{pid}").touch()
        return self.now

    def end_jobs(self):
        """End those that run, as their time limit would. The next wait as long again."""
        self.due += 900
        for job in list(self.cluster.workers.values()):
            if (self.folder / f"start-{job.process.pid}").exists():
                job.process.kill()
                job.process.wait()

    def transition(self, key, start, finish, *_, worker=None, **__):
        if (start, finish) == ("processing", "memory"):
            self.busy.add(worker)


@contextmanager
def adaptive(folder, maximum):
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"}),
        SpecCluster(
            scheduler={"cls": Scheduler, "options": options},
            worker={"cls": Job, "options": {"folder": folder}},
        ) as cluster,
    ):
        queue = Queue(cluster, folder, maximum)
        cluster.scheduler.add_plugin(queue)
        cluster.adapt(minimum=0, maximum=maximum, interval="100ms")
        yield queue
