"""What a table's header says of its exposure: the time, the detector, the id and the filter."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from selfcal_cli.columns import lookup
from selfcal_cli.columns.roles import BASE_NAME, FILE_NAME, Roles
from selfcal_cli.formats import cells, units
from selfcal_cli.formats.table import TABLE_NUMBER, RawTable

OUR_KEYWORDS = {name.lower() for name in (FILE_NAME, BASE_NAME, TABLE_NUMBER)}
# Keywords, in order of trust. A dotted one is the end of a path in romancal's metadata.
_TIMES = ("EXPTIME", "exposure_time", "EXP_TIME", "XPOSURE", "ITIME", "TEXPTIME", "INTTIME")
_DETECTORS = (
    *("DET_ID", "CCDCHIP", "CCDNUM", "CCDID", "CCD_ID", "CHIPID", "CHIP_ID", "CHIP", "CCD"),
    *("CCDNAME", "DETID", "DET-ID", "SCA", "SCA_NUM", "EXTNAME", "instrument.detector", "DETECTOR"),
)
EXPOSURE_IDS = ("observation.observation_id", "EXPID", "EXP_ID", "EXP-ID", "exposure_id", "EXPNUM")
_STARTS = ("exposure.start_time", "MJD-OBS", "EXPSTART", "DATE-OBS")
_OBSERVATIONS = ("OBS_ID", "OBSID", "OBS-ID", "VISIT_ID", "RUN", "NIGHT", "DAY_OBS", "DAYOBS")
# Paths that are about this very exposure, as dark.exptime is not.
_OWN = re.compile(r"((roman|meta|header|keywords|exposure|instrument|observation)\.)*[^.]+")
_TIME_OF_DAY = re.compile(r":|\.\d*[1-9]")
_QUADRANT = re.compile(r"[1-6]-[1-6]\.[E-H]")  # of Euclid's VIS, whose CCDID lacks the letter


def has_keywords(table: RawTable) -> bool:
    """Whether the table has a header of its own, beyond the keywords that we give every table."""
    return not table.keywords.keys() <= OUR_KEYWORDS


def time_keyword(table: RawTable) -> str | None:
    """Find the keyword that has the exposure time."""
    for name in _present(table, _TIMES):
        first_row = lookup.keyword_column(table, name, name).rows(slice(1), table.origin)
        if first_row.holds == "numbers" and 0 < first_row.numbers()[0] < np.inf:
            return name
    return None


def image_is_rate(table: RawTable) -> bool:
    """Whether the image was per second, which Source Extractor's fluxes do not say."""
    unit = _present(table, ["BUNIT"]).get("BUNIT")
    return unit is not None and units.is_rate(units.parse(unit))


def detector_keyword(table: RawTable) -> str | None:
    """Find the keyword that names the detector."""
    found = _present(table, _DETECTORS)
    extension = found.get("EXTNAME", "")
    if _QUADRANT.match(extension):
        return "EXTNAME"
    if not re.search(r"\d", extension):  # CATALOG or SCI names no detector
        found.pop("EXTNAME", None)
    return next(iter(found), None)


def detector_names(table: RawTable) -> list[str]:
    """List all that the header may call its detector, the most trusted first."""
    found = _present(table, _DETECTORS)
    if re.search(r"\d", extension := found.pop("EXTNAME", "")):
        stem = re.sub(r"[._](SCI|RMS|ERR|DQ)$", "", extension)
        return [stem, *found.values()] if _QUADRANT.match(stem) else [*found.values(), stem]
    return list(found.values())


def date_keyword(table: RawTable) -> str | None:
    """Find the keyword that has the exposure's date, with its time of day if any has that."""
    dated = [
        name
        for name in _present(table, (*_STARTS, "MJD", "JD"))
        if lookup.keyword_column(table, name, name).rows(slice(1), table.origin).holds != "text"
    ]
    return min(
        dated, key=lambda name: not _TIME_OF_DAY.search(keyword_text(table, name)), default=None
    )


def exposure_keyword(table: RawTable) -> str | None:
    """Find the keyword that names the exposure: its id, or else the moment when it started."""
    if ids := _present(table, EXPOSURE_IDS):
        return next(iter(ids))
    if table.origin.one_of_several:  # the detectors of one file may start a moment apart
        return None
    return _start_keyword(table)


def observation(table: RawTable) -> str:
    """Name the observation or the day, within which a header's exposure id may only count."""
    days = [re.split(r"[T .]", value)[0] for value in _present(table, _STARTS).values()]
    return "-".join([*days[:1], *_present(table, _OBSERVATIONS).values()])


def start(table: RawTable) -> str:
    """Return the moment when the exposure started, as the header spells it, or a blank."""
    name = None if table.origin.one_of_several else _start_keyword(table)
    return keyword_text(table, name) if name else ""


def _start_keyword(table: RawTable) -> str | None:
    for name, value in _present(table, _STARTS).items():
        if _TIME_OF_DAY.search(value):  # a date without a time is a whole night
            return name
    return None


def filter_name(table: RawTable) -> str | None:
    """Return the filter that the header names. Of two wheels, the one that has a filter counts."""
    wheels = _present(table, ("PUPIL", "FILTER1", "FILTER2")).values()
    narrow = [name for name in wheels if re.match(r"F\d", name)]
    return next(iter([*narrow, *_present(table, lookup.FILTERS).values()]), None)


def conflicts(table: RawTable, roles: Roles) -> Iterator[str]:
    """Warn of each keyword in use to which the header gives several values."""
    for source in roles.values():
        name = source.get("header", "") if isinstance(source, dict) else ""
        if name.lower() in table.conflicting:
            yield (
                f"{table.title}: its header gives {name} several values, and the last is taken "
                f"({keyword_text(table, name)}); remove the wrong ones"
            )


def keyword_text(table: RawTable, name: str) -> str:
    path = lookup.keyword_path(table, name)
    value = table.keywords[path] if path else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _present(table: RawTable, names: Iterable[str]) -> dict[str, str]:
    """Return the text of each of these keywords that has a value for this very exposure."""
    found = {}
    for name in names:
        if _OWN.fullmatch(lookup.keyword_path(table, name) or ""):
            text = keyword_text(table, name)
            if text.lower() not in cells.MISSING:
                found[name] = text
    return found
