"""What differs between Slurm and LSF: directives, variables and the submit command."""

import os
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from selfcal_cli.cluster import directives
from selfcal_cli.errors import InputError
from selfcal_cli.scenario.cluster_keys import Cluster


@dataclass(frozen=True)
class Job:
    """An array if it has `shards`. It waits for the job `after`, however that ends."""

    name: str
    log: str
    shards: int | None = None
    after: str | None = None


class Scheduler(ABC):
    """A scheduler, with a user's settings for it.

    The user's options that would displace a job's own (its array, dependency and log) are set
    apart, and merged with those. Logs are named relative to where a job is submitted from. That
    keeps users' paths out of the directives, whose quoting rules are not the shell's.
    """

    marker: str
    command: tuple[str, ...]
    index_variable: str
    index_in_log: str
    job_id: re.Pattern[str]
    roles: dict[str, str]
    short_time_unit: str  # of the 12 in 12:00

    def __init__(self, cluster: Cluster) -> None:
        lines = [line.strip().removeprefix(self.marker) for line in cluster.directives]
        self.cluster = cluster
        self.given, self.extra = directives.extract_options(lines, self.roles)

    @abstractmethod
    def options(self, job: Job) -> list[str]: ...

    def header(self, job: Job) -> list[str]:
        return [f"{self.marker} {line}" for line in self.options(job)]

    def notes(self) -> list[str]:
        """What the user should know of how the settings were passed on."""
        return []

    def warnings(self) -> list[str]:
        return directives.ambiguous_time_warnings(self.cluster.time, self.short_time_unit)

    def logs(self, folder: Path) -> Path:
        """The folder of the logs, for jobs that are submitted from this one."""
        return (folder / self.given.get("log", "default.log")).parent

    def check(self, folder: Path) -> None:
        """Refuse if jobs cannot be submitted from this folder."""
        if not shutil.which(self.command[0]):
            raise InputError(
                f"{self.command[0]} is not on the PATH; submit from the cluster's login node, "
                "or see the scripts with --dry-run"
            )
        logs = self.logs(folder)
        if logs != folder and "%" not in str(logs) and not os.path.isdir(os.path.normpath(logs)):
            raise InputError(
                f"cluster.directives: there is no folder for the log {self.given['log']}, so the "
                "jobs would fail unseen; name an existing one by its whole path, or remove the line"
            )

    def arguments(self, job: Job, folder: Path) -> list[str]:
        return list(self.command)

    def environment(self) -> dict[str, str]:
        return dict(os.environ)

    def submit(self, job: Job, script: Path) -> str:
        """Submit a script on standard input, and return its job's id."""
        with script.open("rb") as stream:
            done = subprocess.run(
                self.arguments(job, script.parent),
                stdin=stream,
                cwd=script.parent,
                env=self.environment(),
                capture_output=True,
                check=False,
            )
        out, err = (text.decode(errors="replace") for text in (done.stdout, done.stderr))
        match = self.job_id.search(out)
        if done.returncode or not match:
            raise InputError(f"{self.command[0]} refused {script}:\n{(err + out).rstrip()}")
        return match[1]


class Slurm(Scheduler):
    marker = "#SBATCH"
    command = ("sbatch", "--parsable")
    index_variable = "SLURM_ARRAY_TASK_ID"
    index_in_log = "%a"
    short_time_unit = "minutes"
    job_id = re.compile(r"^(\d+)(;\S+)?\s*$", re.MULTILINE)
    roles = {  # Slurm takes any unique abbreviation of a long option
        r"(-a|--ar[ray]*(=|$))(?P<value>.*)": "array",
        r"(-d|--dep[endcy]*(=|$))(?P<value>.*)": "dependency",
        r"(-o|--ou[tpu]*(=|$))(?P<value>.*)": "log",
    }

    def options(self, job: Job) -> list[str]:
        cluster = self.cluster
        options = {
            "job-name": job.name,
            "array": self._array(job),
            "dependency": self._dependency(job),
            "output": _in_quotes_if_spaced(self.given.get("log", job.log)),
            "open-mode": "append",  # a requeue would otherwise truncate the log
            "ntasks": 1,
            "cpus-per-task": cluster.cpus,
            "partition": cluster.queue,
            "account": cluster.account,
            "time": cluster.time,
            "mem": cluster.memory,
        }
        return [f"--{name}={value}" for name, value in options.items() if value] + self.extra

    def _array(self, job: Job) -> str | None:
        if job.after:
            return None
        throttle = directives.array_throttle(self.given.get("array"), job.shards)
        return f"1-{job.shards}{throttle}" if job.shards else None

    def _dependency(self, job: Job) -> str | None:
        theirs = self.given.get("dependency")
        if not job.after:
            return theirs
        # Slurm cannot mix "any of" (?) with "all of" (,). Such a dependency can be left out here,
        # since the array that this job waits for has waited for it.
        ours = f"afterany:{job.after}"
        return f"{ours},{theirs}" if theirs and "?" not in theirs else ours

    def environment(self) -> dict[str, str]:
        """This process's variables, without those that would override the script's own lines."""
        cluster = self.cluster
        overriding = ["ARRAY_INX", "OUTPUT", "ERROR", "OPEN_MODE", "JOB_NAME"]
        if cluster.queue:
            overriding.append("PARTITION")
        if cluster.account:
            overriding.append("ACCOUNT")
        if cluster.time:
            overriding.append("TIMELIMIT")
        if cluster.memory:
            overriding += ["MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"]
        dropped = {f"SBATCH_{name}" for name in overriding}
        return {name: value for name, value in os.environ.items() if name not in dropped}

    # Slurm reads a log's whole path as a pattern, folder included, and a job whose log cannot be
    # opened fails without a word.

    def check(self, folder: Path) -> None:
        super().check(folder)
        if "\\" in str(folder):
            raise InputError(
                f"{folder.parent}: Slurm cannot log under a backslash; choose another output"
            )

    def arguments(self, job: Job, folder: Path) -> list[str]:
        log = Path(str(folder).replace("%", "%%"), self.given.get("log", job.log))
        return [*self.command, f"--output={log}"]


class Lsf(Scheduler):
    marker = "#BSUB"
    command = ("bsub",)
    index_variable = "LSB_JOBINDEX"
    index_in_log = "%I"
    short_time_unit = "hours"
    job_id = re.compile(r"Job <(\d+)> is submitted")
    roles = {
        r"-J(?P<value>[\"'].*)?": "name",
        r"-w(?P<value>[\"'].*)?": "dependency",
        r"-oo?(?P<value>[\"'].*)?": "log",
    }

    def options(self, job: Job) -> list[str]:
        cluster, dependency = self.cluster, self._dependency(job)
        options = [
            ("-J", _in_quotes(self._name(job))),
            ("-w", dependency and _in_quotes(dependency)),
            ("-o", _in_quotes_if_spaced(self.given.get("log", job.log))),
            ("-n", cluster.cpus),
            ("-R", '"span[hosts=1]"' if cluster.cpus > 1 else None),
            ("-q", cluster.queue),
            ("-P", cluster.account),
            ("-W", cluster.time and directives.hours_and_minutes(cluster.time)),
            ("-M", cluster.memory),  # this only limits memory; rusage reserves it
            ("-R", f'"rusage[mem={cluster.memory}]"' if self._reserves_memory() else None),
        ]
        return [f"{name} {value}" for name, value in options if value] + self.extra

    def notes(self) -> list[str]:
        if not self._reserves_memory():
            return []
        return [
            f"cluster.memory: {self.cluster.memory} goes to -M and rusage[mem] as it is; your site "
            "decides its unit, and whether it counts for each job or each cpu"
        ]

    def _reserves_memory(self) -> bool:
        """Whether to reserve memory. Not if the user does: LSF refuses a second reservation."""
        theirs = any(re.search(r"rusage\[[^\]]*\bmem\s*=", line) for line in self.extra)
        return bool(self.cluster.memory) and not theirs

    def _name(self, job: Job) -> str:
        """LSF's arrays are written in the name: name[1-8]%2."""
        name, bracket, indices = self.given.get("name", job.name).partition("[")
        if job.after:
            return f"{name}-final" if "name" in self.given else name
        throttle = directives.array_throttle(
            indices.replace("]", "") if bracket else None, job.shards
        )
        return f"{name}[1-{job.shards}]{throttle}" if job.shards else name

    def _dependency(self, job: Job) -> str | None:
        theirs = self.given.get("dependency")
        if not job.after:
            return theirs
        return f"ended({job.after}) && ({theirs})" if theirs else f"ended({job.after})"


def _in_quotes(text: str) -> str:
    return f"'{text}'" if '"' in text else f'"{text}"'


def _in_quotes_if_spaced(text: str) -> str:
    return _in_quotes(text) if " " in text else text


SCHEDULERS: dict[str, type[Scheduler]] = {"slurm": Slurm, "lsf": Lsf}
