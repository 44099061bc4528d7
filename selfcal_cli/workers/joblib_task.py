"""What runs on one of joblib's workers. Workers import this, so it stays light."""

import os
import pickle
import shutil
import signal
import sys
import threading
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from joblib.externals.loky import process_executor


def prepare_worker(parent: Connection, folder: Path) -> None:
    """Runs once in each worker, before its first call."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # for Windows, which cannot block signals
    # loky takes a growth of 300 MB for a leak, and replaces the worker with a warning. Here it is
    # only a larger survey or partition. There is no public setting, so a test guards this name.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    threading.Thread(target=_exit_with_parent, args=(parent, folder), daemon=True).start()


def _exit_with_parent(parent: Connection, folder: Path) -> None:
    """Exit, even in the middle of a call, when the parent closes the connection or is killed."""
    with suppress(EOFError, OSError):
        parent.recv_bytes()  # nothing is ever sent
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def answer_by_file(call: Callable[[], Any], folder: Path) -> str | OSError:
    """Make the call, and save the pair (answer, error) in the folder.

    Returns the file's name, or why it could not be written. Either is so short that it goes
    through a pipe whole or not at all.
    """
    outcome: tuple[Any, Exception | None]
    try:
        outcome = (call(), None)
    except Exception as error:
        outcome = (None, _with_traceback(error))
    name = uuid.uuid4().hex
    try:
        with (folder / name).open("xb") as stream:
            pickle.dump(outcome, stream, protocol=5)
    except OSError as error:
        return OSError(error.errno, error.strerror)
    return name


def _with_traceback(error: Exception) -> Exception:
    """The error in a form that survives pickling, with the worker's traceback as a note."""
    trace = f"In a worker:\n{traceback.format_exc()}"
    error.add_note(trace)
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    return error
