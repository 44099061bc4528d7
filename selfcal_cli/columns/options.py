"""What goes into reading tables besides the files, and what comes out besides the rows."""

from dataclasses import dataclass, field

from selfcal_cli.columns.roles import Roles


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

    # What the fit needs. `numbers` and `labels` name further columns, or roles, each with the
    # scenario's key that asks for it.
    numbers: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    keep_unused: bool = False  # whether to keep the columns that have no role, for the checks
    has_floor: bool = False  # with an error floor, the table needs no errors
    positions_for: tuple[str, ...] = ("fit.degree",)  # the keys that need x and y
    places_detectors: bool = False  # whether a term has a copy for each detector of the plane
    fits_detectors: bool = True  # whether gains or terms tell the detectors apart
    reference_detector: str | None = None
    by: str | None = None
    rates_per: str | None = None


@dataclass
class Remarks:
    """Collects what there is to tell the user about some tables."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def drop_repeats(self) -> None:
        self.notes = list(dict.fromkeys(self.notes))
        self.warnings = list(dict.fromkeys(self.warnings))
