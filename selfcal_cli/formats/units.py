"""Units as pipelines spell them."""

import re
import warnings
from functools import lru_cache
from typing import Any

# Words in any letter case, and astropy's name for each.
_SPELLINGS = {
    r"electrons?|e-|e|el": "electron",
    r"counts?|cts?": "ct",
    r"adus?|dns?": "adu",
    r"photons?": "ph",
    r"cps": "ct/s",
    r"s|secs?|seconds?": "s",
    r"mins?|minutes?": "min",
    r"hrs?|hours?": "h",
    r"days?": "d",
    r"deg|degrees?": "deg",
    r"rad|radians?": "rad",
    r"pix|pixels?|px": "pix",
    r"mags?|magnitudes?": "mag",
    r"jy|janskys?": "Jy",
    r"njy|nanojanskys?": "nJy",
    r"millijanskys?": "mJy",
    r"ujy|microjanskys?|microjy": "uJy",
    r"nanomagg(y|ies)|nmgy": "nmgy",
    r"magg(y|ies)": "mgy",
    r"ergs?": "erg",
    r"angstroms?": "Angstrom",
    r"per": "/",
}
_WORD = re.compile(r"(?<![\d.])(?:[eE]-(?!\d)|[A-Za-z]+)")
_PER_SECOND = re.compile(r"/ ?s(ec|econd)?\b|\bs(\^|\*\*)?\(?-1", re.IGNORECASE)
_COUNTED = ("ct", "adu", "electron", "ph")


@lru_cache(maxsize=1024)
def parse(text: str) -> Any:
    """Return the astropy unit, or None if the text is blank or names none."""
    from astropy import units

    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1]
    if not re.search(r"[^\W\d]|%", text):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for spelling in (_WORD.sub(_respelled, text), text):
            for style in ("generic", "cds"):
                try:
                    return units.Unit(spelling, format=style)
                except (ValueError, TypeError, ArithmeticError):
                    continue
    # Even where we do not know what is counted, as in hits/sec, it matters that it is a rate.
    return units.s**-1 if _PER_SECOND.search(text) else None


def _respelled(word: re.Match[str]) -> str:
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, word[0], re.IGNORECASE):
            return name
    return word[0]


def factor(unit: Any, target: Any) -> float | None:
    """Return the factor from one unit to the other, or None if they are of different kinds."""
    if unit is None:  # before any parsing, which would load astropy for a plain CSV
        return None
    target = parse(target) if isinstance(target, str) else target
    if target is None:
        return None
    if unit == target:
        return 1.0
    if is_linear(unit) and is_linear(target) and unit.is_equivalent(target):
        return float(unit.to(target))
    return None


def is_linear(unit: Any) -> bool:
    """Whether it is a product of astropy's known units, as None and mag(AB) are not."""
    return hasattr(unit, "bases")


def is_rate(unit: Any) -> bool:
    """Whether the exposure time is divided out already, as in electron/s, Jy or nanomaggies."""
    powers = _powers(unit)
    return powers.get("s", 0) < 0 or "mgy" in powers


def is_counted(unit: Any) -> bool:
    """Whether it is a detector's own: counts, electrons or the like, perhaps in a time."""
    return bool(_powers(unit)) and set(_powers(unit)) <= {*_COUNTED, "s", "pix"}


def per_second(unit: Any) -> float:
    """Return the factor from counts a minute, or in any other time, to counts a second."""
    return float(unit.decompose().scale) if is_counted(unit) else 1.0


def _powers(unit: Any) -> dict[str, float]:
    if not is_linear(unit):
        return {}
    parts = unit.decompose()
    return {str(base): power for base, power in zip(parts.bases, parts.powers, strict=True)}
