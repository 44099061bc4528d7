"""A run's private folder for scratch files, and clearing up after runs that were killed."""

import hashlib
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from selfcal_cli.errors import InputError

PREFIX = "selfcal-scratch-"  # then the machine, the owner's process id, and random letters


@contextmanager
def private_folder(scratch: Path, needed_bytes: int) -> Iterator[Path]:
    """A new folder under `scratch`, with that much room. Nothing is left of it afterwards."""
    scratch = scratch.absolute()
    new_parents = [folder for folder in (scratch, *scratch.parents) if not os.path.exists(folder)]
    private = None
    try:
        private = _new_folder(scratch)
        for folder in scratch.glob(f"{PREFIX}*"):
            if _owner_is_dead(folder):
                shutil.rmtree(folder, ignore_errors=True)
        _check_room(private, needed_bytes)
        yield private
    finally:
        if private:
            _remove(private)
        for folder in new_parents:
            with suppress(OSError):  # it is not empty: the output, say, is there now
                folder.rmdir()


def _new_folder(scratch: Path) -> Path:
    try:
        with suppress(FileExistsError):
            scratch.mkdir(parents=True)
        return Path(tempfile.mkdtemp(prefix=f"{PREFIX}{_machine()}-{os.getpid()}-", dir=scratch))
    except OSError as error:
        raise InputError(
            f"{scratch}: cannot hold scratch files ({error.strerror}); "
            "name another folder with --scratch"
        ) from None


def _check_room(private: Path, needed_bytes: int) -> None:
    usage = shutil.disk_usage(private)
    if usage.free >= needed_bytes or not usage.total:  # some mounts report no size at all
        return
    others = [folder for folder in private.parent.glob(f"{PREFIX}*") if folder != private]
    hint = f" (delete the {PREFIX}* folders there if their runs have ended)" if others else ""
    raise InputError(
        f"{private.parent}: has {usage.free / 1e9:,.2f} GB free, and scratch files need about "
        f"{needed_bytes / 1e9:,.2f} GB; free some space{hint}, or name another disk with --scratch"
    )


def _remove(folder: Path) -> None:
    # Under a new name, no step that is still running on a cluster can add to it.
    with suppress(OSError):
        folder = folder.rename(f"{folder}-ended")
    shutil.rmtree(folder, ignore_errors=True)


def _machine() -> str:
    """A name for this host, boot and container. Process ids have a meaning only within those."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:10]


def _owner_is_dead(folder: Path) -> bool:
    """Whether the run that made the folder has surely ended. On another machine, it may not."""
    machine, _, rest = folder.name.removeprefix(PREFIX).partition("-")
    if machine != _machine() or os.name != "posix":
        return False
    try:
        os.kill(int(rest.partition("-")[0]), 0)  # signal 0 only asks whether it exists
    except ProcessLookupError:
        return True
    except (PermissionError, ValueError, OverflowError):
        pass
    return False
