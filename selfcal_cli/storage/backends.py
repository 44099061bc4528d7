"""Choosing where a table's partitions are kept: in memory, on disk or on Dask's workers."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from selfcal_cli.storage.dask import DaskBackend
from selfcal_cli.storage.disk import DiskBackend
from selfcal_cli.storage.memory import MemoryBackend
from selfcal_cli.storage.partitions import Backend
from selfcal_cli.storage.pooled import PoolBackend
from selfcal_cli.storage.scratch import private_folder
from selfcal_cli.workers.choice import Workers


@contextmanager
def open_backend(
    workers: Workers, *, scratch: Path, needed_bytes: int | None, inputs: Sequence[Path] = ()
) -> Iterator[Backend]:
    """The backend for a table that needs so much room under `scratch`, or None if it is small.

    `inputs` are the files that steps will read. Give steps their absolute paths, since a
    cluster's workers have working folders of their own.
    """
    if needed_bytes is None and not workers.dask:
        yield MemoryBackend()
        return
    with ExitStack() as stack:
        folder = None
        if needed_bytes is not None:
            folder = stack.enter_context(private_folder(scratch, needed_bytes))
        backend: PoolBackend
        if folder and not workers.dask:
            backend = DiskBackend(stack.enter_context(workers.started(scratch=folder)), folder)
        else:
            backend = DaskBackend(stack.enter_context(workers.cluster()), folder, inputs)
        yield backend
        backend.raise_if_interrupted()
