"""Units of length and momentum, as options and column headers spell them."""

import re
from fractions import Fraction

from jaxtrack.errors import unknown

LENGTHS = {  # in cm
    "nm": Fraction(1, 10**7),
    "um": Fraction(1, 10**4),
    "mm": Fraction(1, 10),
    "cm": Fraction(1),
    "dm": Fraction(10),
    "m": Fraction(100),
}
MOMENTA = {"kev": Fraction(1, 1000), "mev": Fraction(1), "gev": Fraction(1000)}  # in MeV/c

_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "deci": "d", "": ""}
_SPELLINGS = {
    f"{prefix}{stem}{plural}": f"{letter}m"
    for prefix, letter in _PREFIXES.items()
    for stem in ("meter", "metre")
    for plural in ("", "s")
} | {"\u00b5m": "um", "\u03bcm": "um", "micron": "um", "microns": "um"}

_BRACKETED = re.compile(r"(.+?)\s*[\[({]\s*(?:in )?(.*?)\s*[\])}]")
_SUFFIXED = re.compile(r"(.+?)(?: in |[\s_/.,]+)([^\s_/.,]+(?:[/_]c)?)", re.IGNORECASE)


def symbol(unit: str) -> str:
    """The key of this unit in `LENGTHS` or `MOMENTA`, if it has one."""
    unit = re.sub(r"(?<=ev)[/_]?c$", "", unit.strip().lower())
    return _SPELLINGS.get(unit, unit)


def is_unit(text: str) -> bool:
    return symbol(text) in LENGTHS or symbol(text) in MOMENTA


def factor(unit: str, table: dict[str, Fraction] = LENGTHS) -> Fraction:
    """How many cm (or MeV/c) this unit is."""
    if symbol(str(unit)) not in table:
        raise unknown("unit", unit, table)
    return table[symbol(unit)]


def split_unit(header: str) -> tuple[str, str | None]:
    """("x", "mm") from `x [mm]`, `x (mm)`, `x/mm` or `x_mm`."""
    header = header.strip()
    if match := _BRACKETED.fullmatch(header):
        return match[1], match[2] or None
    if (match := _SUFFIXED.fullmatch(header)) and is_unit(match[2]):
        return match[1], match[2]
    return header, None
