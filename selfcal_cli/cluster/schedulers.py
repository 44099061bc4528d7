"""What differs between Slurm and LSF: directives, variables and the submit command."""

import os
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from selfcal_cli.cluster import directives
from selfcal_cli.cluster.directives import slurm_option
from selfcal_cli.errors import InputError
from selfcal_cli.scenario.cluster_keys import Cluster

_ONE_HOST = re.compile(r"\bhosts\s*=\s*1\b")


@dataclass(frozen=True)
class Job:
    """An array if it has `shards`. It waits for the job `after`, however that ends."""

    name: str
    log: str
    shards: int | None = None
    after: str | None = None


class Scheduler(ABC):
    """A scheduler, with a user's settings for it.

    The user's options that would displace a job's own (its array, dependency, log and cpus) are set
    apart, and merged with those. Any other takes the place of ours, so that none is given twice.
    Logs are named relative to where a job is submitted from. That keeps users' paths out of the
    directives, whose quoting rules are not the shell's.
    """

    marker: str
    command: tuple[str, ...]
    index_variable: str
    index_in_log: str
    job_id: re.Pattern[str]
    roles: dict[str, str]
    merged: tuple[str, ...]  # the roles that are set apart
    more_cores: re.Pattern[str]  # options that get a job cores without saying how many
    short_time_unit: str  # of the 12 in 12:00

    def __init__(self, cluster: Cluster, jobs: int | None = None) -> None:
        """`jobs` is the command's own -j."""
        lines = [line.strip().removeprefix(self.marker) for line in cluster.directives]
        self.cluster, self.jobs = cluster, jobs
        self.found, self.extra = directives.read_options(lines, self.roles, self.merged)
        self.last = {option.role: option for option in self.found}
        self.given = {role: option.value for role, option in self.last.items()}
        self.asked = self._cpus_of_directives()
        self.cpus = max(self.asked or cluster.cpus, jobs or 1)

    @abstractmethod
    def options(self, job: Job) -> list[str]: ...

    @abstractmethod
    def _cpus_of_directives(self) -> int | None: ...

    def workers(self) -> int | None:
        """How many a job starts. None if only the job can tell how many cores it has."""
        return self.jobs or self.cpus

    def _keys(self) -> dict[str, str | None]:
        """The values of the keys that a directive may displace, as this scheduler takes them."""
        return {key: getattr(self.cluster, key) for key in ("queue", "account", "time", "memory")}

    def _ours(self, key: str) -> str | None:
        return None if key in self.given else self._keys()[key]

    def header(self, job: Job) -> list[str]:
        return [f"{self.marker} {line}" for line in self.options(job)]

    def notes(self) -> list[str]:
        """What the user should know of how the settings were passed on."""
        return []

    def warnings(self) -> list[str]:
        cluster = self.cluster
        said = [
            f"cluster.directives: {self.last[key].text} overrides cluster.{key} "
            f"({getattr(cluster, key)}); remove one of them"
            for key, value in self._keys().items()
            if value and self.given.get(key, value) != value
        ]
        if self.asked and self.cpus > self.asked:
            said.append(
                f"cluster.directives: ask for {self.asked} cpu(s), but the jobs get {self.cpus} "
                f"for -j {self.jobs}; remove one of them"
            )
        elif self.asked and cluster.cpus not in (1, self.asked):
            said.append(
                f"cluster.directives: ask for {self.asked} cpu(s), which overrides cluster.cpus "
                f"({cluster.cpus}); remove one of them"
            )
        more = self.more_cores.search("\n".join(self.extra))
        if more and not self.jobs and self.workers() == 1:
            said.append(
                f"cluster.directives: {more[0]} may give a job several cores, but it runs one "
                "worker; set cluster.cpus"
            )
        time = None if "time" in self.given else cluster.time
        return said + directives.ambiguous_time_warnings(time, self.short_time_unit)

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
    roles = {
        slurm_option("array", "ar", "a"): "array",
        slurm_option("dependency", "dep", "d"): "dependency",
        slurm_option("output", "ou", "o"): "log",
        slurm_option("cpus-per-task", "cpus-per-t", "c"): "cpus",
        slurm_option("ntasks", letter="n"): "tasks",
        slurm_option("ntasks-per-node", "ntasks-per-n"): "tasks on a node",
        slurm_option("tasks-per-node", "ta"): "tasks on a node",
        slurm_option("cpus-per-gpu", "cpus-per-g"): "cpus for a gpu",
        slurm_option("job-name", "j", "J"): "name",
        slurm_option("open-mode", "op"): "open mode",
        slurm_option("partition", "part", "p"): "queue",
        slurm_option("account", "acco", "A"): "account",
        slurm_option("time", letter="t"): "time",
        slurm_option("mem"): "memory",  # sbatch refuses any two of these three
        slurm_option("mem-per-cpu", "mem-per-c"): "memory",
        slurm_option("mem-per-gpu", "mem-per-g"): "memory",
    }
    merged = ("array", "dependency", "log", "cpus", "tasks", "tasks on a node")
    more_cores = re.compile(r"(?<!\S)--(exclus|minc|cpus-per-g)[a-z]*")

    def options(self, job: Job) -> list[str]:
        given = self.given
        options = {
            "job-name": None if "name" in given else job.name,
            "array": self._array(job),
            "dependency": self._dependency(job),
            "output": _in_quotes_if_spaced(given.get("log", job.log)),
            "open-mode": None if "open mode" in given else "append",  # or a requeue empties the log
            "ntasks": 1,
            "ntasks-per-node": 1 if "tasks on a node" in given else None,
            "cpus-per-task": None if "cpus for a gpu" in given else self.cpus,
            "partition": self._ours("queue"),
            "account": self._ours("account"),
            "time": self._ours("time"),
            "mem": self._ours("memory"),
        }
        return [f"--{name}={value}" for name, value in options.items() if value] + self.extra

    def _count(self, role: str) -> int | None:
        return directives.count(self.given[role], self.last[role]) if role in self.given else None

    def _tasks(self) -> int:
        """Those that the directives ask for on one node, which is all that a command can use."""
        return min(filter(None, map(self._count, ("tasks", "tasks on a node"))), default=1)

    def _cpus_of_directives(self) -> int | None:
        cpus, tasks = self._count("cpus"), self._tasks()
        return cpus if tasks == 1 else tasks * (cpus or self.cluster.cpus)

    def notes(self) -> list[str]:
        if self._tasks() == 1:
            return []
        return [
            f"cluster.directives: a job runs on one node, so its {self._tasks()} tasks become one "
            f"task with {self.cpus} cpus"
        ]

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
        overriding = ["ARRAY_INX", "OUTPUT", "ERROR", "OPEN_MODE", "JOB_NAME"]
        variables = {
            "queue": ["PARTITION"],
            "account": ["ACCOUNT"],
            "time": ["TIMELIMIT"],
            "memory": ["MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"],
        }
        for key, value in self._keys().items():
            if value or key in self.given:
                overriding += variables[key]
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
        r"-J(?!d$|d[\"'])(?P<value>.*)": "name",  # -Jd is a description
        r"-w(?P<value>[\"'].*)?": "dependency",
        r"-oo?(?P<value>[\"'].*)?": "log",
        r"-n(?P<value>[\d\"'].*)?": "cpus",
        r"-W(?P<value>[\d\"'].*)?": "time",
        r"-M(?P<value>[\d\"'].*)?": "memory",
        r"-q(?P<value>.*)": "queue",
        r"-P(?P<value>.*)": "account",
        r"-R(?P<value>.*)": "resources",
    }
    merged = ("name", "dependency", "log", "cpus")
    more_cores = re.compile(r"(?<!\S)-x(?!\S)|\baffinity(?=\s*\[)")

    def options(self, job: Job) -> list[str]:
        dependency, most = self._dependency(job), self._most_cpus()
        options = [
            ("-J", _in_quotes(self._name(job))),
            ("-w", dependency and _in_quotes(dependency)),
            ("-o", _in_quotes_if_spaced(self.given.get("log", job.log))),
            ("-n", f"{self.cpus},{most}" if most > self.cpus else self.cpus),
            ("-R", '"span[hosts=1]"' if most > 1 and not self._sections("span") else None),
            ("-q", self._ours("queue")),
            ("-P", self._ours("account")),
            ("-W", self._ours("time")),
            ("-M", self._ours("memory")),  # this only limits memory; rusage reserves it
            ("-R", f'"rusage[mem={self.cluster.memory}]"' if self._reserves_memory() else None),
        ]
        return [f"{name} {value}" for name, value in options if value] + self.extra

    def _keys(self) -> dict[str, str | None]:
        time = self.cluster.time
        return super()._keys() | {"time": time and directives.hours_and_minutes(time)}

    def _range(self) -> list[int]:
        """The numbers in the user's -n LEAST[,MOST]."""
        option = self.last.get("cpus")
        return [directives.count(n, option) for n in option.value.split(",", 1)] if option else []

    def _cpus_of_directives(self) -> int | None:
        return min(self._range(), default=None)

    def _most_cpus(self) -> int:
        return max([self.cpus, *self._range()])

    def _sections(self, name: str) -> list[str]:
        """What is in the brackets of the user's span[...] or the like. LSF refuses a second."""
        theirs = " ".join(option.value for option in self.found if option.role == "resources")
        return re.findall(rf"\b{name}\s*\[([^\]]*)", theirs.lower())

    def _spreading(self) -> str | None:
        """The user's span, if it lets a job's cpus lie on several hosts."""
        for span in self._sections("span"):
            tile = re.fullmatch(r"\s*ptile\s*=\s*(\d+)\s*", span)
            if self._most_cpus() > (int(tile[1]) if tile else 1) and not _ONE_HOST.search(span):
                return span
        return None

    def workers(self) -> int | None:
        is_open = self._most_cpus() > self.cpus or self._spreading()
        return self.jobs if is_open else super().workers()

    def warnings(self) -> list[str]:
        said = super().warnings()
        if span := self._spreading():
            said.append(
                f"cluster.directives: span[{span}] may spread a job over hosts, and it uses only "
                "the first; remove the span"
            )
        return said

    def notes(self) -> list[str]:
        if not self._reserves_memory():
            return []
        where = "-M and rusage[mem]" if self._ours("memory") else "rusage[mem]"
        return [
            f"cluster.memory: {self.cluster.memory} goes to {where} as it is; your site "
            "decides its unit, and whether it counts for each job or each cpu"
        ]

    def _reserves_memory(self) -> bool:
        theirs = any(re.search(r"\bmem\s*=", usage) for usage in self._sections("rusage"))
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
