"""A Dask scheduler and workers on loopback, as processes that a test can spoil or kill."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

from distributed import Client
from helpers import ROOT

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster:
    def __init__(self, folder, *options, **variables):
        self.folder, self.processes = folder, []
        card = folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", "--port=0", f"--scheduler-file={card}", *options, **variables
        )
        until(lambda: card.exists() and card.read_text().endswith("}"))
        self.address = json.loads(card.read_text())["address"]

    def add_workers(self, count, *options):
        """Start them, and wait until they have joined."""
        with self.client() as client:
            wanted = len(client.nthreads()) + count
            for _ in range(count):
                self._start("worker", self.address, "--nthreads=1", *options)
            until(lambda: len(client.nthreads()) >= wanted)

    def client(self):
        return Client(self.address, set_as_default=False)

    def close(self):
        for process in self.processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _start(self, role, *options, **variables):
        variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
        variables["DASK_TEMPORARY_DIRECTORY"] = str(self.folder)
        variables["OPENBLAS_NUM_THREADS"] = "2"
        with (self.folder / f"{role}-{len(self.processes)}.log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *options],
                cwd=self.folder,
                env=os.environ | variables,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        self.processes.append(process)
        return process
