"""What goes into reading tables besides the files, and what comes out besides the rows."""

from dataclasses import dataclass, field
from typing import Any

from selfcal_cli.columns.roles import Roles
from selfcal_cli.model.frame import Frame


@dataclass(frozen=True)
class MapFile:
    """One of `table.maps`. {detector} in either stands for each detector's name."""

    file: str
    extension: str | None = None


@dataclass(frozen=True, kw_only=True)
class Join:
    """One of `table.join`. It has either a radius in arcsec or a key."""

    file: str
    path: str | None
    match_radius: float | None
    key: tuple[str, ...]
    their_key: tuple[str, ...]
    columns: tuple[tuple[str, str], ...]  # each one's new name and its own; none stands for all


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a fit's tables. Two fits with equal options can share one catalogue."""

    # From the scenario's `table` section.
    columns: Roles
    define: dict[str, str] = field(default_factory=dict)
    select: str | None = None
    magnitudes: str = "rate"
    path: str | None = None
    match_radius: float | None = None
    per_detector: bool = False  # whether positions are within each detector
    maps: dict[str, MapFile] = field(default_factory=dict)
    joins: tuple[Join, ...] = ()
    frame: Frame | None = field(default=None, compare=False)  # on which the maps lie

    # What the fit needs. `numbers` and `labels` name further columns, or roles, each with the
    # scenario's key that asks for it.
    numbers: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    keep_unused: bool = False  # whether to keep the columns that have no role, for the checks
    keeps_nights: bool = False  # whether to tell the rows' nights, if the table can
    has_floor: bool = False  # with an error floor, the table needs no errors
    positions_for: tuple[str, ...] = ("fit.degree",)  # the keys that need x and y
    places_detectors: bool = False  # whether a term has a copy for each detector of the plane
    fits_detectors: bool = True  # whether gains or terms tell the detectors apart
    reference_detector: str | None = None
    by: tuple[str, ...] = ()
    rates_per: str | None = None

    @property
    def group_labels(self) -> str | None:
        """The name of the column of labels that has each row's value, or values, of `fit.by`."""
        return "/".join(self.by) or None


@dataclass
class Remarks:
    """Collects what there is to tell the user about some tables."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    matches: dict[Join, Any] = field(default_factory=dict)  # all, matched and ambiguous rows

    def extend(self, other: "Remarks") -> None:
        self.notes += other.notes
        self.warnings += other.warnings
        for join, counts in other.matches.items():
            self.matches[join] = self.matches.get(join, 0) + counts

    def drop_repeats(self) -> None:
        self.notes = list(dict.fromkeys(self.notes))
        self.warnings = list(dict.fromkeys(self.warnings))
