"""Reading the scheduler options that users write: `cluster.directives` and `cluster.time`."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from selfcal_cli.errors import InputError, brief

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\\.|\S)+""")  # with its quotes, as it was written


@dataclass(frozen=True)
class Option:
    role: str
    value: str
    text: str  # as it was written


def read_options(
    lines: Iterable[str], roles: Mapping[str, str], removed: Collection[str]
) -> tuple[list[Option], list[str]]:
    """The options that have a role, and the lines without those whose role is among `removed`.

    `roles` is keyed by patterns that match an option's name, and then a value if it is attached.
    """
    options, others = [], []
    for line in lines:
        words, kept = _WORD.findall(line), []
        while words and not words[0].startswith("#"):
            text = words.pop(0)
            role, value = _role_of(text, roles)
            if role and not value:
                if not words or words[0].startswith("#"):
                    raise InputError(f"cluster.directives: {brief(text)} has no value; give it one")
                value = words.pop(0)
                text = f"{text} {value}"
            if role:
                options.append(Option(role, _unquoted(value), text))
            if role not in removed:
                kept.append(text)
        if kept:
            others.append(" ".join(kept + words))
    return options, others


def slurm_option(name: str, shortest: str = "", letter: str = "") -> str:
    """The pattern of an option of sbatch, which takes any unique abbreviation of a long one."""
    names = "|".join(name[:end] for end in range(len(shortest or name), len(name) + 1))
    short = f"-{letter}|" if letter else ""
    return rf"({short}--({names})(=|$))(?P<value>.*)"


def count(text: str, option: Option) -> int:
    """A number of cpus or tasks in an option."""
    if not re.fullmatch(r"\+?0*[1-9][0-9]{0,5}", text.strip()):
        raise InputError(
            f"cluster.directives: {brief(option.text)} is no number of cpus; write a whole number "
            "from 1, or remove it and set cluster.cpus"
        )
    return int(text)


def _role_of(word: str, roles: Mapping[str, str]) -> tuple[str, str]:
    for pattern, role in roles.items():
        match = re.fullmatch(pattern, word)
        if match:
            return role, match["value"] or ""
    return "", ""


def _unquoted(word: str) -> str:
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "\"'"
    return word[1:-1] if quoted else word


def array_throttle(indices: str | None, shards: int | None) -> str:
    """The '%K' of a user's array option, which limits how many tasks run at once.

    That is all that the user may set: the indices must be those that --shards makes.
    """
    if indices is None:
        return ""
    if shards is None:
        raise InputError("cluster.directives: this command runs as one job; remove the array")
    match = re.fullmatch(rf"(?:1-{shards})?(%\d+)?", indices)
    if not match:
        raise InputError(
            f"cluster.directives: the array {brief(indices)} is not the 1-{shards} that --shards "
            f"makes; remove it, or write 1-{shards}%K to run K shards at a time"
        )
    return match[1] or ""


def ambiguous_time_warnings(time: str | None, unit: str) -> list[str]:
    """A warning for a time such as 12:00, whose 12 this scheduler reads in that unit."""
    match = re.fullmatch(r"(\d+):(\d+)", time or "")
    if not match:
        return []
    first = int(match[1])
    return [
        f"cluster.time: {time} is read as {first} {unit} here, since Slurm takes it for minutes "
        f"and LSF for hours; write {time}:00 for {first} hours, or 0:{time} for {first} minutes"
    ]


def hours_and_minutes(time: str) -> str:
    """H:MM:SS or D-H[:MM[:SS]] as H:MM, rounded up; any other form as it is."""
    full = time if "-" in time or time.count(":") != 2 else f"0-{time}"
    match = re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", full)
    if not match:
        return time
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    hours, minutes = divmod((days * 24 + hours) * 60 + minutes + (seconds + 59) // 60, 60)
    return f"{hours}:{minutes:02d}"
