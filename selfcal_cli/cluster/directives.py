"""Reading the scheduler options that users write: `cluster.directives` and `cluster.time`."""

import re
from collections.abc import Iterable, Mapping

from selfcal_cli.errors import InputError, brief

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\\.|\S)+""")  # with its quotes, as it was written


def extract_options(
    lines: Iterable[str], roles: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """The values of some options by their role, and the lines without those options.

    `roles` is keyed by patterns that match an option's name, and then a value if it is attached.
    """
    values: dict[str, str] = {}
    others = []
    for line in lines:
        words, kept = _WORD.findall(line), []
        while words and not words[0].startswith("#"):
            word = words.pop(0)
            role, value = _role_of(word, roles)
            if not role:
                kept.append(word)
                continue
            if not value and not words:
                raise InputError(f"cluster.directives: {brief(word)} has no value; give it one")
            values[role] = _unquoted(value or words.pop(0))
        if kept:
            others.append(" ".join(kept + words))
    return values, others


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
