"""How selfcal's processes are started and stopped. This loads before NumPy does."""

import errno
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb

from selfcal_cli.errors import InputError

# These matrices are too small for threads to pay, and results must not depend on their number.
ONE_BLAS_THREAD = {
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}

# Slurm's and LSF's notice that a job is about to be killed, and a closed terminal.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR2", "SIGHUP") if hasattr(signal, name)
]

# Without -P, a user's random.py in the working folder would take the place of Python's own.
PYTHON = (sys.executable, "-P")

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def explain_broken_pyarrow() -> Iterator[None]:
    """pyarrow 26 and later refuse NumPy 1 without declaring it, so pip may install both."""
    try:
        yield
    except ImportError as error:
        modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(error.__traceback__)]
        if not any(str(name).partition(".")[0] == "pyarrow" for name in (error.name, *modules)):
            raise
        import numpy as np

        remedy = "pip install --force-reinstall pyarrow"
        if np.__version__.startswith("1."):
            remedy = "pip install 'pyarrow<26' to keep NumPy 1, or pip install 'numpy>=2'"
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"pyarrow cannot be loaded ({cause}); run {remedy}") from None
