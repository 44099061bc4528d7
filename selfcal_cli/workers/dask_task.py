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
from selfcal_cli.workers.pool import one_blas_thread

# A worker's threads would undo each other's limit on BLAS, and only contend for the GIL.
_ONE_AT_A_TIME = threading.Lock()


class CallFailed(Exception):
    """Carries a call's own error, so that it is not taken for a fault of the cluster."""


class DaskTask:
    """A call that first checks versions, since a new worker may get it before it is checked."""

    def __init__(self, call: Callable[..., Any], wanted_versions: str) -> None:
        self._call = call
        self._wanted_versions = wanted_versions

    def __call__(self, *arguments: Any) -> Any:
        try:
            if versions() != self._wanted_versions:
                raise InputError(
                    f"--dask: a worker has {versions()}, not {self._wanted_versions}; "
                    "install the same on all"
                )
            with _ONE_AT_A_TIME, one_blas_thread():
                return self._call(*arguments)
        except Exception as error:
            raise CallFailed(error) from error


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


def file_sizes(paths: list[Path]) -> list[int | None]:
    """Of each file, or None if it cannot be read."""
    return [path.stat().st_size if os.access(path, os.R_OK) else None for path in paths]
