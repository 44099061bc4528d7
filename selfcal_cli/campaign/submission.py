"""A command as batch jobs: an array of shards and a job that assembles them, or a single job."""

import re
import shlex
import shutil
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from selfcal_cli.cluster.schedulers import Job, Scheduler
from selfcal_cli.errors import InputError
from selfcal_cli.files import write_text
from selfcal_cli.output import Target
from selfcal_cli.scenario.document import Document, with_files
from selfcal_cli.scenario.parsing import dump
from selfcal_cli.workers.environment import PYTHON

FROZEN = "scenario.yaml"


@dataclass(frozen=True, eq=False, kw_only=True)
class Submission:
    """Jobs go by their roles: `shards` and `final`, or without shards the command's name."""

    scheduler: Scheduler
    command: str
    inputs: Sequence[Path]
    scenario: Document
    copy_files: bool  # those that the scenario names
    options: Sequence[str]
    target: Target
    shards: int | None

    @cached_property
    def folder(self) -> Path:
        """This submission's own scenario, scripts and logs. A later one must not touch them."""
        path = self.target.path.absolute()
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        return path.with_name(path.name + ".jobs") / stamp

    def scripts(self) -> dict[str, str]:
        return {role: self._script(job) for role, job in self._jobs("ARRAY_JOB_ID").items()}

    def submit(self) -> dict[str, str]:
        """Freeze the scenario and queue the jobs. Returns their ids."""
        self.scripts()  # whatever is wrong with the directives shows before anything is written
        self.scheduler.check(self.folder)
        self.folder.mkdir(parents=True)
        self._freeze()
        if not self.shards:
            return {self.command: self._queue(self.command)}
        array = self._queue("shards")
        try:
            return {"shards": array, "final": self._queue("final", array)}
        except InputError as error:
            raise InputError(
                f"{error}\nThe shards are queued as job {array}: cancel it, or when it has ended "
                "run the command without `submit` to assemble them"
            ) from None

    def _jobs(self, array: str | None) -> dict[str, Job]:
        name = "selfcal-" + re.sub(r"[^A-Za-z0-9._-]", "_", self.target.path.stem)[:40]
        if not self.shards:
            return {self.command: Job(name, f"{self.command}.log")}
        return {
            "shards": Job(name, f"shard-{self.scheduler.index_in_log}.log", shards=self.shards),
            "final": Job(f"{name}-final", "final.log", after=array),
        }

    def _queue(self, role: str, array: str | None = None) -> str:
        job, script = self._jobs(array)[role], self.folder / f"{role}.sh"
        write_text(script, self._script(job))
        return self.scheduler.submit(job, script)

    def _freeze(self) -> None:
        """Copy the scenario, and the files that it names, out of reach of later edits."""
        copies: dict[str, str] = {}

        def copied(file: str) -> str:
            if file not in copies:
                # The path ends as before, since that labels a scan's cells.
                copy = Path(f"input-{len(copies) + 1}", Path(file).parent.name, Path(file).name)
                (self.folder / copy).parent.mkdir(parents=True)
                copies[file] = str(copy)
                shutil.copyfile(file, self.folder / copies[file])
            return copies[file]

        document = with_files(self.scenario, copied) if self.copy_files else self.scenario
        write_text(self.folder / FROZEN, dump(document))

    def _script(self, job: Job) -> str:
        target, setup = self.target, self.scheduler.cluster.setup
        words = [*PYTHON, "-m", "selfcal_cli", self.command]
        if self.inputs:
            # As the user named them, since a file's name may label its exposure.
            words += [f"./{path}" if str(path)[0] == "-" else str(path) for path in self.inputs]
            words += ["-c"]
        words += [str(self.folder / FROZEN), "-o", str(target.path.absolute()), *self.options]
        if target.force:
            words.append("--force")
        if target.quiet:
            words.append("--quiet")
        index = self.scheduler.index_variable
        shard = f' --shard "${{{index}}}/{job.shards}"' if job.shards else ""
        go_to_folder = f"cd {shlex.quote(str(Path.cwd()))}"
        lines = ["#!/bin/bash", *self.scheduler.header(job), "set -e", go_to_folder]
        if setup:
            lines += [*setup, go_to_folder]
        # With exec, the scheduler's signals reach Python.
        lines += [f"exec {shlex.join(words)}{shard}"]
        return "\n".join(lines) + "\n"
