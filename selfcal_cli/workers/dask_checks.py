"""Why a Dask cluster cannot do the work, in words for its user.

Versions are asked for with functions of the standard library. Those are pickled by name, and so
work even on a machine with another Python or without selfcal.
"""

import pkgutil
import platform
import ssl
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from selfcal_cli.errors import InputError
from selfcal_cli.workers import dask_task

# Runs a function on workers, and gives each one's answer or error by its address.
AskWorkers = Callable[..., dict[str, Any]]
PACKAGES = {"selfcal": "selfcal_cli", "NumPy": "numpy", "SciPy": "scipy"}


def check_scheduler(ask: Callable[..., Any]) -> None:
    """The scheduler computes nothing, but it unpickles every task."""
    _require_python("the scheduler", ask(platform.python_version))
    try:
        found = ask(pkgutil.resolve_name, "selfcal_cli:__version__")
    except ImportError as error:
        found = error
    _require_version(
        "the scheduler", "selfcal", found, pkgutil.resolve_name("selfcal_cli:__version__")
    )


def check_workers(ask: AskWorkers) -> None:
    for worker, found in ask(platform.python_version).items():
        _require_python(f"the worker {worker}", found)
    for name, package in PACKAGES.items():
        version = f"{package}:__version__"
        for worker, found in ask(pkgutil.resolve_name, version).items():
            _require_version(f"the worker {worker}", name, found, pkgutil.resolve_name(version))
    for worker, found in ask(pkgutil.resolve_name, f"{dask_task.__name__}:__name__").items():
        _require_version(f"the worker {worker}", "selfcal", found, dask_task.__name__)


def check_shared(ask: AskWorkers, folder: Path, inputs: Sequence[Path]) -> None:
    for worker, writable in ask(dask_task.can_write, folder).items():
        if writable is not True:
            raise InputError(
                f"{folder.parent}: the Dask worker {worker} cannot see this folder, or write in "
                "it as you; a large table needs --scratch on a disk that the workers share"
            )
    paths = [path.absolute() for path in inputs]
    here = dask_task.file_sizes(paths)
    for worker, there in ask(dask_task.file_sizes, paths).items():
        for path, size, size_there in zip(paths, here, there, strict=True):
            if size != size_there:
                raise InputError(
                    f"{path}: the Dask worker {worker} cannot read this file, or has another by "
                    "that name; a large table must be on a disk that the workers share"
                )


def refusal_to_connect(address: str, error: BaseException) -> InputError:
    cause = error.__cause__ or error
    # Certificates that are not set show as a TypeError, and ones that are required as a
    # RuntimeError.
    about_tls = any(word in str(error) for word in ("TLS", "encryption"))
    if about_tls or isinstance(cause, ssl.SSLError | FileNotFoundError):
        return InputError(
            f"--dask {address}: the TLS certificates are missing or were refused; give the "
            "address as tls://HOST:PORT, and set ca-file, client.cert and client.key under "
            "distributed.comm.tls in Dask's configuration"
        )
    return InputError(
        f"--dask {address}: no Dask scheduler answers there; start one, and give its address "
        "as tcp://HOST:PORT, or as tls://HOST:PORT if it has certificates"
    )


def cannot_load(who: str, name: str, error: Exception) -> InputError:
    return InputError(
        f"--dask: {who} cannot load {name} ({error}); install the same as here on all"
    )


def _require_python(who: str, found: Any) -> None:
    """Releases that differ only in their last number work together."""
    if isinstance(found, str):
        found = found.rpartition(".")[0]
    _require_version(who, "Python", found, platform.python_version().rpartition(".")[0])


def _require_version(who: str, name: str, found: Any, wanted: str) -> None:
    if isinstance(found, Exception):
        raise cannot_load(who, name, found)
    if found != wanted:
        raise InputError(
            f"--dask: {who} has {name} {found}, not {wanted}; install the same as here on all"
        )
