"""The finished chunks of a run, in OUTPUT.parts/.

No lock is needed. A part's name carries its run's fingerprint, it is renamed into place only
when whole, and whichever process writes it, it has the same content.
"""

import json
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from selfcal_cli.files import atomic, write_text
from selfcal_cli.model.arrays import Array


class Parts:
    """One run's parts. They are .npz files, whose checksums show any damage."""

    def __init__(self, output: Path, fingerprint: str) -> None:
        self.folder = output.parent / f"{output.name}.parts"
        self._fingerprint = fingerprint

    def path(self, index: int) -> Path:
        return self.folder / f"{self._fingerprint}-{index:06d}.npz"

    def others(self) -> dict[str, Any]:
        """The descriptions of other runs that have parts here, by their fingerprints."""
        found: dict[str, Any] = {}
        for fingerprint in {path.name.partition("-")[0] for path in self.folder.glob("[!.]*.npz")}:
            try:
                found[fingerprint] = json.loads((self.folder / f"{fingerprint}.json").read_bytes())
            except (OSError, ValueError):
                found[fingerprint] = {}
        found.pop(self._fingerprint, None)
        return found

    def begin(self, description: Mapping[str, Any]) -> None:
        write_text(self.folder / f"{self._fingerprint}.json", json.dumps(description))

    def write(self, index: int, arrays: Mapping[str, Any]) -> None:
        with atomic(self.path(index), self.folder) as temporary:
            np.savez(temporary, **arrays)

    def read(self, index: int) -> dict[str, Array]:
        with np.load(self.path(index)) as archive:
            return dict(archive)

    def damaged(self, index: int) -> bool:
        """Whether a part is there and cannot be trusted."""
        try:
            with zipfile.ZipFile(self.path(index)) as archive:
                names = archive.namelist()
                # A damaged length in the zip's directory makes one entry swallow the next as its
                # comment or extra field. NumPy writes no comment, and only extra field 1 (zip64).
                intact = not any(
                    member.comment or member.extra[:1] > b"\1" for member in archive.filelist
                )
                return not (names and intact) or archive.testzip() is not None
        except FileNotFoundError:
            return False
        except Exception:  # zipfile fails in many ways on arbitrary bytes
            return True

    def discard(self, fingerprint: str) -> None:
        for path in self.folder.glob(f"{fingerprint}[-.]*"):
            path.unlink(missing_ok=True)

    def remove(self) -> None:
        """Clear up after assembly, unless another scenario is still at work here."""
        self.discard(self._fingerprint)
        if not any(self.folder.glob("[!.]*.json")):
            shutil.rmtree(self.folder, ignore_errors=True)
