"""Units of length and momentum, as options, column headers and files' attributes spell them."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

from jaxtrack.errors import InputError, unknown

LENGTHS = {  # in cm
    "nm": Fraction(1, 10**7),
    "um": Fraction(1, 10**4),
    "mm": Fraction(1, 10),
    "cm": Fraction(1),
    "dm": Fraction(10),
    "m": Fraction(100),
}
MOMENTA = {"kev": Fraction(1, 1000), "mev": Fraction(1), "gev": Fraction(1000)}  # in MeV/c
ANGLES = {"rad": Fraction(1), "mrad": Fraction(1, 10**3), "urad": Fraction(1, 10**6)}

_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "deci": "d", "": ""}
_SPELLINGS = {
    f"{prefix}{stem}{plural}": f"{letter}m"
    for prefix, letter in _PREFIXES.items()
    for stem in ("meter", "metre")
    for plural in ("", "s")
} | {"\u00b5m": "um", "\u03bcm": "um", "micron": "um", "microns": "um"}

WHOLE_TABLE = ""  # in place of a column's name, for a unit that holds for every length
ALL_SLOPES = "/"  # and for one that holds for every slope

_ANGLE = re.compile(r"(?i)(?<![a-z])[mu]?rad\b|[mu]rad$")
_MULTIPLE = re.compile(r"\s*((?:\d{1,9}\.?\d{0,9}|\.\d{1,9})(?:[eE][-+]?\d)?)[\s*]*(\D+)")
_UNIT_ATTRIBUTE = re.compile(r"(?:(.+?)[\s_.]?)??units?", re.IGNORECASE)
_LENGTH = "(?i)|lengths?|distances?|pos|positions?|coordinates?|xyz"
_BRACKETED = re.compile(r"(.+?)\s*[\[({]\s*(?:in )?(.*?)\s*[\])}]")
_SUFFIXED = re.compile(r"(.+?)(?: in |[\s_/.,]+)([^\s_/.,]+(?:[/_]c)?)", re.IGNORECASE)


def symbol(unit: str) -> str:
    """The key of this unit in `LENGTHS` or `MOMENTA`, if it has one."""
    unit = re.sub(r"(?<=ev)[/_]?c$", "", unit.strip().lower())
    return _SPELLINGS.get(unit, unit)


def is_unit(text: str) -> bool:
    return symbol(text) in LENGTHS or symbol(text) in MOMENTA


def factor(unit: str, table: dict[str, Fraction] = LENGTHS) -> Fraction:
    """How many cm (or MeV/c) this unit is. It may be a multiple, such as a voxel's `3mm`."""
    match = _MULTIPLE.fullmatch(str(unit))
    count, name = (Fraction(match[1]), match[2]) if match else (1, str(unit))
    if symbol(name) not in table or not count:
        raise unknown("unit", unit, table)
    return count * table[symbol(name)]


def axis_factors(units: str) -> dict[str, Fraction]:
    """The cm in each axis' unit, from one unit for all or a list such as `250um,50um`."""
    each = str(units).split(",")
    if len(each) > 3 or any(unit.strip().isdigit() for unit in each):
        raise InputError(
            f"Cannot use the units {units!r}: write one for all axes, such as mm or 0.3cm, or one"
            " for each, such as 250um,50um,cm."
        )
    return dict(zip("xyz", map(factor, each * 3 if len(each) == 1 else each), strict=False))


def stated_units(attributes: Mapping[Any, Any], names: Sequence[str]) -> dict[str, str]:
    """The units of these columns, from the attributes of their table.

    `units` or `length_unit` is one unit for the `WHOLE_TABLE`, a list with one for each column, or
    a mapping, which may be JSON. `x_unit` and PyTables' `FIELD_0_UNIT` are for a single column.
    """
    found: dict[str, Any] = {}
    for key in attributes:
        if not (match := _UNIT_ATTRIBUTE.fullmatch(_text(key))):
            continue
        subject, value = match[1] or "", attributes[key]
        value = value.tolist() if hasattr(value, "tolist") else value
        with suppress(ValueError, TypeError):
            value = json.loads(value)
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if subject in names:
            found[subject] = value
        elif field := re.fullmatch(r"FIELD_(\d+)", subject):
            found |= dict.fromkeys(names[int(field[1]) :][:1], value)
        elif re.fullmatch("(?i)slopes?|angles?", subject):
            found[ALL_SLOPES] = value
        elif re.fullmatch(_LENGTH, subject):
            if isinstance(value, list) and len(value) == len(names):
                value = dict(zip(names, value, strict=True))
            if not isinstance(value, dict) and (angle := _ANGLE.search(_text(value))):
                found[ALL_SLOPES] = angle[0]
            found |= value if isinstance(value, dict) else {WHOLE_TABLE: _length_in(_text(value))}
    return {
        WHOLE_TABLE if re.fullmatch(_LENGTH, name) else name: _text(unit)
        for name, unit in found.items()
        if unit
    }


def _length_in(text: str) -> str:
    """`mm` from "mm, ns, MeV". Text that may name an unknown length is kept, to be refused."""
    words = re.findall(r"[^\W\d_]+", text)
    lengths = {symbol(word) for word in words} & LENGTHS.keys()
    return lengths.pop() if len(lengths) == 1 and not re.search(r"\d", text) else text


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def split_unit(header: str) -> tuple[str, str | None]:
    """("x", "mm") from `x [mm]`, `x (mm)`, `x/mm` or `x_mm`."""
    header = header.strip()
    if match := _BRACKETED.fullmatch(header):
        return match[1], match[2] or None
    if (match := _SUFFIXED.fullmatch(header)) and is_unit(match[2]):
        return match[1], match[2]
    return header, None


def slope_factor(name: str, units: str | None, stored: Mapping[str, str]) -> Fraction:
    """What turns a column into dx/dz. A slope in mrad is 1000 dx/dz, as emulsion scanners write."""
    suffix = _ANGLE.search(name.replace("_", " "))
    unit = split_unit(name)[1] or (suffix and suffix[0]) or stored.get(name, stored.get(ALL_SLOPES))
    if not unit:
        if units is not None and len(set(axis_factors(units).values())) > 1:
            raise InputError(
                f"The units {units} differ between the axes, so the slopes in column {name!r} could"
                " be in those or in none: say which in the name, such as 'tx [1]' or 'tx [um/mm]'."
            )
        return Fraction(1)
    unit = unit.lower().replace("\u00b5", "u").replace("\u03bc", "u")
    if unit in ("1", "-", "none", *ANGLES):
        return ANGLES.get(unit, Fraction(1))
    with suppress(InputError):
        across, _, along = unit.partition("/")
        return factor(across) / factor(along)
    raise InputError(f"Unknown unit {unit[:40]!r} for column {name!r}: give dx/dz, or mrad.")


def role_factors(
    names: Mapping[str, str], units: str | None, stored: Mapping[str, str]
) -> tuple[dict[str, Fraction], bool]:
    """What turns each role's column into cm or MeV/c, and whether anyone named a unit of length."""
    stated = {role: split_unit(name)[1] or stored.get(name) for role, name in names.items()}
    others = ("p_true", "stops", "leaves", "plane", "time")
    lengths = [role for role in names if role not in others]
    axes = [axis for axis in "xyuz" if axis in names]
    shared_unit = stored.get(WHOLE_TABLE, "")
    factors = {}
    for role in lengths:
        if unit := stated[role] or (symbol(shared_unit) not in MOMENTA and shared_unit):
            try:
                factors[role], stated[role] = factor(unit), unit
            except InputError:
                if units is None:
                    raise InputError(
                        f"Unknown unit {unit[:40]!r} for column {names[role]!r}: give its length"
                        " with --units, such as mm or 25.4mm."
                    ) from None
    if units is not None:
        defaults = axis_factors(units)
        if defaults["x"] == defaults["y"]:  # u mixes x and y, so it has a unit only if they agree
            defaults["u"] = defaults["x"]
        if all(axis in factors for axis in axes) and not any(
            factors[axis] == defaults.get(axis) for axis in axes
        ):
            raise InputError(
                f"Column {names[axes[-1]]!r} is in {stated[axes[-1]]}, not {units}: leave out"
                " --units."
            )
    else:
        shared = {factors.get(axis) for axis in axes}
        defaults = dict.fromkeys("xyuz", shared.pop() or Fraction(1)) if len(shared) == 1 else {}
    has_unit = units is not None or axes[-1] in factors
    for role in [role for role in lengths if role not in factors]:
        if role == "u" and units is not None and "u" not in defaults:
            raise InputError(
                f"The units {units} differ between x and y, which leaves column {names[role]!r}"
                " without one: give it in the name, such as 'u [mm]' or 'u [228um]'."
            )
        # An error is in the unit of its axis, and one error for all needs them to agree.
        choices = {defaults.get(axis) for axis in (axes if role == "sigma" else role[-1])}
        if len(choices) > 1 or (choice := choices.pop()) is None:
            raise InputError(
                f"Column {names[role]!r} has no unit, while others do: give it with --units, or in"
                " its name."
            )
        factors[role] = choice
    if "p_true" in names:
        factors["p_true"] = factor(stated["p_true"] or "MeV", MOMENTA)
    return factors, has_unit
