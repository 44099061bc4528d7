"""Naming the exposures that no column names, and knowing their tables again by their rows.

A file's name is no identity, since every night may have an f01.fits. Nor is a header's id always
one: Euclid's EXPNUM starts again in each observation. So each such table is first an exposure of
its own, and gets its name when all have been read.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal_cli.columns import header
from selfcal_cli.columns.mapping import MAGNITUDE_SENTINEL, ColumnMapping
from selfcal_cli.columns.measurements import SENTINELS
from selfcal_cli.columns.roles import measurement
from selfcal_cli.formats.table import RawTable
from selfcal_cli.model import labels
from selfcal_cli.model.arrays import Array, Bools, Floats, Ints, encoded

KEPT_DIGESTS = 16  # of each piece's rows, the lowest: a sample that does not depend on their order
FEWEST_DIGESTS = 3  # fewer rows than this may agree by chance


@dataclass(frozen=True, eq=False)
class FramePiece:
    """What a piece of a table says of its exposure."""

    key: str  # its rows' label until the exposures have their names
    file: str
    keyword: str  # the one that was guessed to name the exposure, or blank
    value: str  # that keyword's value, or else the name that the exposure is to have
    observation: str
    start: str
    detector: str
    digests: Array

    @classmethod
    def of(
        cls, table: RawTable, mapping: ColumnMapping, file: str, *, guessed: bool, digests: bool
    ) -> "FramePiece":
        keyword = mapping.roles["exposure"].get("header", "") if guessed else ""
        detector = table.origin.part
        if "detector" in mapping:
            detector = first_label(table, mapping, "detector")
        elif name := header.detector_keyword(table):
            detector = header.keyword_text(table, name)
        return cls(
            key=f"<{file}|{table.origin.part}>",
            file=file,
            keyword=keyword,
            value=first_label(table, mapping, "exposure"),
            observation=header.observation(table),
            start=header.start(table),
            detector=detector,
            digests=row_digests(table, mapping)[:KEPT_DIGESTS] if digests else np.zeros(0, "u8"),
        )


def first_label(table: RawTable, mapping: ColumnMapping, role: str) -> str:
    return labels.texts(mapping.column(table, role).rows(slice(1), table.origin).labels()[0])[0]


def header_id(observation: str, value: str) -> str:
    """Join a header's exposure id with the observation that it belongs to."""
    return f"{observation}-{value}" if observation else value


def exposure_names(pieces: Sequence[FramePiece]) -> tuple[dict[str, str], list[str]]:
    """Return the name of the exposure for each key, and a warning if the header's id fails."""
    names = {piece.key: piece.value for piece in pieces}
    guessed = [piece for piece in pieces if piece.keyword]
    by_id = {piece.key: piece.value for piece in guessed}
    if _tell_apart(by_id, guessed):
        return names, []
    by_observation = {piece.key: header_id(piece.observation, piece.value) for piece in guessed}
    by_start = {piece.key: piece.start for piece in guessed}
    if _tell_apart(by_observation, guessed):
        better, how = by_observation, "their observation too"
    elif _tell_apart(by_start, guessed):
        better, how = by_start, "the time when they started"
    else:
        better, how = _by_file(guessed), "their files"
    keyword = guessed[0].keyword
    warning = (
        f"the keyword {keyword} repeats between exposures, so these are told apart by {how}; if it "
        f"does name them, set table.columns.exposure: {{header: {keyword}}}"
    )
    return names | better, [warning]


def _tell_apart(names: dict[str, str], pieces: Sequence[FramePiece]) -> bool:
    """An exposure has a name, belongs to one observation, and has each detector in one file."""
    observations, files = defaultdict(set), defaultdict(set)
    for piece in pieces:
        if piece.observation:
            observations[names[piece.key]].add(piece.observation)
        files[names[piece.key], piece.detector].add(piece.file)
    is_single = all(len(found) == 1 for found in [*observations.values(), *files.values()])
    return is_single and all(names.values())


def _by_file(pieces: Sequence[FramePiece]) -> dict[str, str]:
    values = defaultdict(set)
    for piece in pieces:
        values[piece.file].add(piece.value)
    return {
        piece.key: piece.file if len(values[piece.file]) == 1 else f"{piece.file}-{piece.value}"
        for piece in pieces
    }


def frame_table(pieces: Sequence[FramePiece], names: dict[str, str]) -> Array:
    """Make /frames of a result. Zeros fill up the digests of a piece with few rows."""
    exposures = encoded(np.array([names[piece.key] for piece in pieces], str))
    ids = [header_id(piece.observation, piece.value) if piece.keyword else "" for piece in pieces]
    digests = np.zeros((len(pieces), KEPT_DIGESTS), np.uint64)
    for row, piece in zip(digests, pieces, strict=True):
        row[: len(piece.digests)] = piece.digests
    return stored_frames(exposures, encoded(np.array(ids, str)), digests)


def stored_frames(exposures: Array, headers: Array, digests: Array) -> Array:
    fields = [("exposure", exposures.dtype), ("header", headers.dtype)]
    table = np.zeros(len(exposures), [*fields, ("digests", np.uint64, KEPT_DIGESTS)])
    table["exposure"], table["header"], table["digests"] = exposures, headers, digests
    return table


def row_digests(table: RawTable, mapping: ColumnMapping) -> Array:
    """Return the digests of a table's rows, sorted."""
    return np.unique(digest_of_each_row(table, mapping)[0])


def digest_of_each_row(
    table: RawTable, mapping: ColumnMapping, places: Floats | None = None
) -> tuple[Array, Bools]:
    """Digest the position and measurement of the rows that have them, and say which those are.

    `places` may stand in for the positions.
    Results hold these, so they must never change. Single precision survives a change of format.
    """
    kind = str(measurement(mapping.roles))
    with np.errstate(all="ignore"):
        x, y, value = (
            mapping.column(table, role).numbers() if role in mapping else np.zeros(len(table))
            for role in ("x", "y", kind)
        )
        x = x if places is None else places
        # Frames with fixed positions may share the rows in which nothing was measured.
        is_mark = np.isin(value, (0, *SENTINELS))
        if kind == "magnitude":
            is_mark |= np.abs(value) >= MAGNITUDE_SENTINEL
        measured = np.isfinite(x + y + value) & ~is_mark
        rows = np.column_stack([x, y, value])[measured].astype("<f4")
    return (labels.scrambled(rows.view("S12").ravel()) * 2**63).astype(np.uint64), measured


def exposures_holding(frames: Array, digests: Array) -> list[str]:
    """List the exposures in /frames that share most of their rows with a table, or the reverse."""
    kept = frames["digests"]
    shared = np.isin(kept, digests).sum(axis=1)
    comparable = digests.searchsorted(kept.max(axis=1), "right")
    return labels.texts(np.unique(frames["exposure"][is_same_frame(kept, shared, comparable)]))


def is_same_frame(kept: Array, shared: Ints, comparable: Ints) -> Bools:
    """A frame has `shared` of the `kept` digests, and `comparable` that are as low as those."""
    count = np.count_nonzero(kept, axis=1)
    is_most = 2 * shared > np.minimum(count, comparable)
    is_enough = shared >= np.minimum(count, FEWEST_DIGESTS)
    return np.asarray(is_most & is_enough)
