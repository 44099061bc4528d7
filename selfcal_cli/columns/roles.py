"""The roles that a column can have, and the names that such columns usually go by."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# As in table.columns, each role has a column's name, {"value": constant} or {"header": keyword}.
# In what the user gives, None says that there is no such column.
Roles = dict[str, Any]

POISSON = "poisson"  # in place of a variance column: take the counts
FILE_NAME = "FILE_NAME"  # a keyword that we give every table; it has the folders if names recur
BASE_NAME = "BASE_NAME"  # the same, but never with the folders
MEASUREMENTS = ("counts", "rate", "magnitude")
UNCERTAINTIES = ("variance", "error")
REFERENCES = ("reference", "reference_error", "reference_colour")  # these are never guessed
SKY = ("ra", "dec")

# Names are compared in lower case and without punctuation. A role's own name counts too.
USUAL = {
    "source": "sourceid srcid star starid object objectid objid obj id name gaiaid gaiasourceid",
    "exposure": (
        "exposureid expid expnum exp visit visitid frame frameid image imageid file filename"
    ),
    "detector": "detectorid det detid ccd ccdid ccdnum chip chipid sca",
    "x": "ximage xwinimage xcenter xcentre xcentroid xpix xpixel xpos xfp fpx xdet detx xfit",
    "y": "yimage ywinimage ycenter ycentre ycentroid ypix ypixel ypos yfp fpy ydet dety yfit",
    "time": "exptime exposuretime texp itime inttime",
    "counts": "count cts adu netcounts flux instflux fluxauto fluxaper fluxpsf psfflux fluxfit",
    "rate": "countrate cps",
    "magnitude": "mag instmag maginst magauto magaper magpsf psfmag",
    "variance": "var",
    "error": "err sigma uncertainty",
    "ra": "radeg raj2000 alphaj2000 coordra",
    "dec": "decdeg dej2000 decj2000 deltaj2000 coorddec",
    # Not `flags`: such bit masks are mostly informative, and would cost much of the data.
    "flag": "flagged bad",
}
ROLES = (*USUAL, *REFERENCES, "date", "pixel_area")
DATE_NAMES = (  # in order of trust. Such a column may have another role too.
    *("date", "mjd", "mjdobs", "obsmjd", "mjdmid", "midpointmjdtai", "bjd", "bjdtdb", "hjd"),
    *("hjdutc", "jd", "jdutc", "juliandate", "dateobs", "obsdate", "obstime", "datetime"),
)
FILTER_NAMES = ("filter", "band", "filtername", "bandname", "passband", "bandpass")
USUAL_NAMES = {role: {role, *names.split()} for role, names in USUAL.items()}
# These are taken only where no column has a usual name.
RARER_NAMES = {
    "counts": {"aperturesum", "sourcesky"},
    "error": {"sourceerror"},
    "x": {"xpsf", "xfits"},
    "y": {"ypsf", "yfits"},
}


def plain(name: str) -> str:
    """Strip a column's name of case, punctuation and a unit in brackets."""
    return re.sub(r"[\[(].*[\])]\s*$|[^a-z0-9]", "", name.lower())


def named_like(columns: Iterable[str], plain_names: Collection[str]) -> list[str]:
    """Pick the columns that have one of these names, however they spell it."""
    return [column for column in columns if plain(column) in plain_names]


def is_known(
    name: str, given: Mapping[str, Any], usual: Mapping[str, Collection[str]] = USUAL_NAMES
) -> bool:
    """Whether the user gave this name, or it is usual for some role."""
    stripped = plain(name)
    return name in given.values() or any(stripped in names for names in usual.values())


def is_file_name(source: object) -> bool:
    """Whether a role is given the name of each file."""
    return isinstance(source, dict) and source.get("header", "").upper() in (FILE_NAME, BASE_NAME)


def measurement(roles: Roles) -> str | None:
    """Return which of counts, rate and magnitude is among the roles."""
    return next((role for role in MEASUREMENTS if role in roles), None)


def describe(roles: Roles) -> str:
    """Write the roles on one line, as table.columns would have them."""

    def shown(column: Any) -> str:
        if isinstance(column, dict):
            return "".join(f"{{{key}: {value}}}" for key, value in column.items())
        return str(column)

    return ", ".join(f"{role}: {shown(roles[role])}" for role in ROLES if role in roles)
