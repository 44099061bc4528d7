"""Failures to read or write scratch files, as messages with a remedy."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selfcal_cli.errors import InputError
from selfcal_cli.workers.environment import DISK_FULL


@contextmanager
def explain_scratch_errors(scratch: Path, setting: str = "--scratch") -> Iterator[None]:
    """For work on files under `scratch`, a folder that the user chooses with `setting`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{scratch}: the run's scratch files were removed, or a worker cannot see them; "
            f"run the command again, with {setting} on a disk that keeps them"
        ) from None
    except OSError as error:
        if error.errno in DISK_FULL:
            raise InputError(
                f"{scratch}: ran out of room for scratch files ({error.strerror}); "
                f"free some space, or name another disk with {setting}"
            ) from None
        if error.errno == errno.ENOMEM:
            raise MemoryError from None
        raise
