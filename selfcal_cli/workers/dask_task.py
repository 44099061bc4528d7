"""What runs on a Dask worker. Workers import this, so it stays light."""

import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # which has a BLAS of its own, to be loaded before threads are limited

from selfcal_cli.errors import InputError
from selfcal_cli.version import __version__
from selfcal_cli.workers.pool import one_thread

# A worker's threads would undo each other's limit on BLAS, and only contend for the GIL.
_ONE_AT_A_TIME = threading.Lock()


class Failure(Exception):
    """Carries a call's own error, so that it is not taken for a fault of the cluster."""


class Task:
    """A call. A worker that has only just joined may get one before it has been checked."""

    def __init__(self, call: Callable[..., Any], wanted: str) -> None:
        self._call, self._wanted = call, wanted

    def __call__(self, *arguments: Any) -> Any:
        try:
            if versions() != self._wanted:
                raise InputError(
                    f"--dask: a worker has {versions()}, not {self._wanted}; "
                    "install the same on all"
                )
            with _ONE_AT_A_TIME, one_thread():
                return self._call(*arguments)
        except Exception as error:
            raise Failure(error) from error


def versions() -> str:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return (
        f"selfcal {__version__}, NumPy {np.__version__}, SciPy {scipy.__version__} "
        f"and Python {python}"
    )


def can_write(folder: Path) -> bool:
    try:
        with tempfile.NamedTemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def sizes(paths: list[Path]) -> list[int | None]:
    """Of each file, or None if it cannot be read."""
    return [path.stat().st_size if os.access(path, os.R_OK) else None for path in paths]
