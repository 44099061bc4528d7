"""How selfcal's processes are started and stopped. This loads before NumPy does."""

import errno
import signal
import sys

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
