"""Columns of labels, such as exposures and detectors, held as small integer codes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.model.arrays import Array, Ints, decoded


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of ids as `names[codes]`, with `names` sorted."""

    names: Array
    codes: Ints

    @classmethod
    def of(cls, pieces: Sequence[Array]) -> "Labels":
        """Encode consecutive pieces of one column."""
        names, codes = np.unique(concatenate_ids(pieces), return_inverse=True)
        return cls(names, codes.astype(np.int32))

    @property
    def texts(self) -> Array:
        return decoded(self.names).astype(str)


def concatenate_ids(pieces: Sequence[Array]) -> Array:
    """Join pieces of a column of ids. If some are integers and some text, all become text."""
    if len({piece.dtype.kind for piece in pieces}) > 1:
        pieces = [piece.astype("S") for piece in pieces]
    return np.concatenate(pieces)
