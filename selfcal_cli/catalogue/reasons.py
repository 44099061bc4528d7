"""Why rows are left out."""

from selfcal_cli.model.arrays import Array

# Each reason has its name in result files, and its words in messages.
REASONS = {
    "": "used",
    "unselected": "not selected",
    "flagged": "flagged",
    "sentinel": "with a sentinel value",
    "missing": "masked, blank or not finite",
    "variance": "without a positive variance",
    "time": "without a positive time",
    "outside": "outside the field or in a gap",
    "shared": "with an id that several sources share",
    "unlinked": "with nothing to set their zero point",
    "clipped": "clipped",
    "variable": "of variable sources",
    "reserved": "of reserved sources",
    "cut": "of sources beyond fit.sources",
}
CODE = {name: code for code, name in enumerate(REASONS)}


def tally(counts: Array) -> str:
    """Put the number of rows with each reason in words, as in '3 flagged, 1 clipped'."""
    pairs = zip(counts[1:], list(REASONS.values())[1:], strict=False)
    return ", ".join(f"{count:,} {words}" for count, words in pairs if count)
