"""A run's output: the header that says which run made it, and the rule against mixing runs."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfcal_cli.errors import InputError, listing
from selfcal_cli.files import check_output
from selfcal_cli.results.findings import Header
from selfcal_cli.results.store import Result, Writer, writing
from selfcal_cli.scenario import cells
from selfcal_cli.scenario.document import Document, files_of
from selfcal_cli.scenario.loader import Source


@dataclass(frozen=True)
class Target:
    """Where a run goes, and how the user asked for it."""

    path: Path
    command: str = ""
    force: bool = False
    quiet: bool = False


def header_of(source: Source, identity: Document, command: str) -> Header:
    return Header(
        kind=identity["kind"],
        command=command,
        scenario=source.checked().model_dump(),
        scenario_as_written=source.document,
        identity=identity,
    )


@contextmanager
def publishing(target: Target, header: Header, scratch: Path | None = None) -> Iterator[Writer]:
    """Write a run's result, unless another run has taken its name meanwhile."""
    with writing(target.path, header, scratch) as writer:
        yield writer
        _holds_run(target, header.identity)


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def is_finished(
    target: Target, source: Source, identity: Document, inputs: Iterable[Path] = ()
) -> bool:
    """Whether the output already holds this very run. Anything else there is refused."""
    check_output(target.path, [*inputs, *map(Path, [source.origin, *files_of(source.document)])])
    return _holds_run(target, identity)


def _holds_run(target: Target, identity: Document) -> bool:
    if target.force or not target.path.exists():
        return False
    try:
        with Result(target.path) as result:
            found = result.header.identity
    except InputError as error:
        reason = str(error).partition(";")[0]
        raise InputError(f"{reason}; choose another output, or add --force to replace it") from None
    if cells.changes(found, identity):
        raise another_run(target.path, found, identity)
    return True


def another_run(path: Path, found: Document, wanted: Document) -> InputError:
    changes = cells.changes(found, wanted)
    changes = [text for text in changes if not text.startswith("cells ")] or changes
    what = f"it differs in {listing(changes, 8)}" if found else "its description is missing"
    return InputError(
        f"{path}: belongs to another run: {what}; choose another output, or add --force "
        "to replace it"
    )
