"""Finding a wide table's frames among those of a fit."""

from collections.abc import Sequence

import numpy as np

from selfcal_cli.catalogue.wide_frames import FrameDigests, prefixed
from selfcal_cli.model.arrays import Array, Ints


class KeptFrames:
    """A result's /frames, in order of their names."""

    def __init__(self, frames: Array) -> None:
        frames = frames[np.argsort(frames["exposure"])]
        self._names, self._kept = frames["exposure"].copy(), frames["digests"].copy()
        self.highest = int(self._kept.max())
        digests, first, count = np.unique(self._kept, return_index=True, return_counts=True)
        is_telling = (count == 1) & (digests > 0)
        self._telling, self._owner = digests[is_telling], first[is_telling] // self._kept.shape[1]

    def names_of(self, digests: FrameDigests, labels: Array, prefixes: Sequence[str]) -> Array:
        """Return the fit's name for each frame, or a blank if the fit did not have its rows.

        The name that it would have with one of the prefixes goes first, as the fit may have copies.
        """
        frame, place = digests.frames_with(self._telling)
        pairs = np.unique(frame.astype(np.int64) * len(self._names) + self._owner[place])
        found = self._confirmed(digests, *np.divmod(pairs, len(self._names)), len(labels))
        for prefix in prefixes:
            named = self._confirmed(digests, *self._named(prefix, labels), len(labels))
            found = np.where(named != b"", named, found)
        return found

    def _named(self, prefix: str, labels: Array) -> tuple[Ints, Ints]:
        """Pair the frames with the rows of /frames that have their names."""
        names = prefixed(prefix, labels)
        first = self._names.searchsorted(names)
        count = self._names.searchsorted(names, "right") - first
        frame = np.repeat(np.arange(len(names)), count)
        return frame, np.arange(len(frame)) + (first - (count.cumsum() - count))[frame]

    def _confirmed(self, digests: FrameDigests, frame: Ints, row: Ints, count: int) -> Array:
        """Name each frame whose rows are those of just one of the exposures paired with it."""
        agrees = digests.agree(frame, self._kept[row])
        frame, names = frame[agrees], self._names[row[agrees]]
        found = np.zeros(count, self._names.dtype)
        found[frame] = names
        found[frame[found[frame] != names]] = b""
        return found
