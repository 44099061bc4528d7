"""A local worker process: it answers the calls that come down its connection."""

import os
import pickle
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection


def serve(connection: Connection) -> None:
    with suppress(EOFError, OSError):  # the parent has gone
        while True:
            connection.send_bytes(_reply(connection.recv_bytes()))


def _reply(request: bytes) -> bytes:
    """The answer and None, or None and the error."""
    try:
        call = pickle.loads(request)
        return pickle.dumps((call(), None), protocol=5)
    except Exception as error:
        trace = f"In a worker:\n{traceback.format_exc()}"
        error.add_note(trace)
        try:
            reply = pickle.dumps((None, error))
            pickle.loads(reply)  # not every exception can be rebuilt
        except Exception:
            reply = pickle.dumps((None, RuntimeError(trace)))
        return reply


def _follow(parent: int) -> None:
    """Exit with the parent, even in the middle of a call."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


if __name__ == "__main__":
    descriptor, parent = map(int, sys.argv[1:])
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    serve(Connection(descriptor))
