"""Which column of a table is which, from the names alone."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fractions import Fraction

from jaxtrack.errors import InputError, unknown
from jaxtrack.tracks.units import MOMENTA, factor, split_unit

Roles = Mapping[str, str | Sequence[str] | None] | str | None

# The usual names, as patterns for a header without its unit, case and punctuation.
_HIT = "(?:hits?|pos|positions?|points?|spacepoints?|sp|coords?|xyz|tracks?|trk|steps?|global|f)*"
_ERROR = "(?:sigma|sig|err|error|unc|uncertainty)"
_NUMBER = "(?:id|no|nr|nb|num|number|idx|index)?"
USUAL = {
    **{axis: f"{_HIT}{axis}(?:pos|position|hits?|loc|coord|coordinate)?" for axis in "xyz"},
    "sigma": f"{_HIT}sigma",
    **{f"sigma_{axis}": f"{_HIT}(?:{_ERROR}{axis}|{axis}{_ERROR})" for axis in "xyz"},
    "p_true": "ptrue|truep|truemomentum|momentumtrue",
    "stops": "stops|stopping",
}
_KEYS = [
    f"(?:hits?|f|i)?(?:{level}){_NUMBER}"
    for level in ("run", "subrun", "spill", "event|evt|ev", "track|trk|traj|trajectory")
] + ["file|entry|vertexid"]
_PER_HIT = (  # columns that are known not to identify a track
    "|t|t0|time|q|charge|e|de|dedx|dqdx|edep|energy|adc|p|index|unnamed0"
    f"|(?:hit|plane|layer){_NUMBER}"
)
_MAYBE_TRACK = f"t?id|.*(?:track|trk|particle|part|muon|cluster|pfp|prong){_NUMBER}"
ROLES = ("track_id", *USUAL)


@dataclass(frozen=True)
class Layout:
    """Where a table keeps its tracks.

    Attributes:
        keys: the columns that identify a track.
        names: the column of each other role in `ROLES` that the table has.
        factors: what turns each role's numbers into cm or MeV/c.
        has_unit: whether the table or the user named the unit of length.
    """

    keys: tuple[str, ...]
    names: dict[str, str]
    factors: dict[str, Fraction]
    has_unit: bool

    @property
    def axes(self) -> str:
        return "".join(axis for axis in "xyz" if axis in self.names)

    @property
    def numbers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names[role] for role in self.factors))

    @property
    def used(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.keys, *self.names.values()]))


def plain(header: str) -> str:
    return re.sub(r"[\W_]", "", split_unit(header)[0].lower())


def is_key(header: str) -> bool:
    return any(re.fullmatch(pattern, plain(header)) for pattern in _KEYS)


def parse_columns(columns: Roles) -> dict[str, list[str]]:
    """The columns of each role, from a mapping or from "x=u,y=v,track_id=run+event"."""
    if isinstance(columns, str):
        pairs = [item.partition("=") for item in re.split(r",(?=[^,=]*=)", columns)]
        if not all(sign and name.strip() for _, sign, name in pairs):
            raise InputError(f"Cannot use columns {columns!r}: write them as x=NAME,track_id=A+B.")
        items: list = [(role, re.split("[+,]", names)) for role, _, names in pairs]
    elif columns is None or isinstance(columns, Mapping):
        items = list((columns or {}).items())
    else:
        raise InputError("columns must map roles to names, such as {'x': 'u', 'track_id': 'n'}.")
    parsed: dict[str, list[str]] = {}
    for given, names in items:
        role = str(given).strip().lower()
        role = {"track": "track_id", "stopping": "stops"}.get(role, role)
        if role not in ROLES:
            raise unknown("column role", given, ROLES)
        names = names if isinstance(names, list | tuple) else [names]
        names = [str(name).strip() for name in names]
        parsed.setdefault(role, []).extend(name for name in names if name.lower() != "none")
        if role != "track_id" and len(parsed[role]) > 1:
            raise InputError(f"Several columns are given for {role}: name one.")
    return parsed


def has_positions(headers: Sequence[str], columns: Roles) -> bool:
    """Whether these could be the headers of a table of hits."""
    given, names = parse_columns(columns), [plain(header) for header in headers]
    patterns = [re.escape(plain(given[a][0])) if given.get(a) else USUAL[a] for a in "xyz"]
    return sum(any(re.fullmatch(p, name) for name in names) for p in patterns) >= 2


def find_layout(
    headers: Sequence[str],
    columns: Roles = None,
    units: str | None = None,
    *,
    stored_units: Mapping[str, str] | None = None,
    flat: bool = True,
) -> Layout:
    """Find each role's column. In a `flat` table a row is a hit, so only keys tell tracks apart."""
    given = parse_columns(columns)
    found = {role: [_named(name, headers) for name in names] for role, names in given.items()}
    taken = [name for names in found.values() for name in names]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(f"Column {twice[0]!r} is given twice in --columns: give it one role.")
    free = [header for header in headers if header not in taken]
    for role, pattern in USUAL.items():
        if role not in found:
            found[role] = _matching(role, pattern, free)
    if "track_id" not in found:
        keys = [name for pattern in _KEYS[:-1] for name in _matching("track_id", pattern, free)]
        if not keys:
            keys = _matching("track_id", "id", free)
        found["track_id"] = [h for h in free if h in keys or re.fullmatch(_KEYS[-1], plain(h))]
    used = {name for names in found.values() for name in names}
    strange = [h for h in headers if h not in used and not re.fullmatch(_PER_HIT, plain(h))]
    keys = found.pop("track_id")
    names = {role: found[role][0] for role in USUAL if found[role]}
    _check_positions(names, headers, strange, given)
    if "track_id" not in given:
        _check_keys(keys, headers, strange, flat)
    return Layout(tuple(keys), names, *_factors(names, units, stored_units or {}))


def listing(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:12]) + (", ..." if len(names) > 12 else "")


def _named(name: str, headers: Sequence[str]) -> str:
    matches = [h for h in headers if h == name] or [h for h in headers if plain(h) == plain(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"Columns {listing(matches)} all match {name!r}: rename all but one.")
    nearest = get_close_matches(name, headers, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {listing(headers)}."
    raise InputError(f"There is no column {name!r}: {cure}")


def _matching(role: str, pattern: str, headers: Sequence[str]) -> list[str]:
    matches = [header for header in headers if re.fullmatch(pattern, plain(header))]
    if len(set(matches)) < len(matches):
        raise InputError(f"Columns {listing(matches)} have the same name: rename all but one.")
    if len(matches) > 1:
        raise InputError(
            f"Columns {listing(matches)} could each be {role}: choose with --columns {role}=NAME."
        )
    return matches


def _check_keys(
    keys: Sequence[str], headers: Sequence[str], strange: Sequence[str], flat: bool
) -> None:
    """Without the right key, the hits of several tracks would be taken for one."""
    if flat and strange and not keys:
        raise InputError(
            f"No column among {listing(headers)} is known to identify a track: name it with"
            " --columns track_id=NAME, or give track_id=none if all hits are one track."
        )
    alike = [header for header in strange if re.fullmatch(_MAYBE_TRACK, plain(header))]
    if flat and alike and not any(re.fullmatch(f"{_KEYS[-2]}|id", plain(key)) for key in keys):
        events = "+".join(keys)
        raise InputError(
            f"Column {alike[0]!r} may tell the tracks of an event apart: give --columns"
            f" track_id={events}+{alike[0]} if it does, or track_id={events} if not."
        )


def _check_positions(
    names: Mapping[str, str], headers: Sequence[str], strange: Sequence[str], given: Mapping
) -> None:
    missing = [axis for axis in "xyz" if axis not in names]
    if "z" in missing or len(missing) > 1:
        raise InputError(
            f"No column for {', '.join(missing)} among {listing(headers)}: hits need z, and x or y"
            f" or both; name them with --columns {','.join(f'{a}=NAME' for a in missing)}."
        )
    for axis in set(missing) - set(given):
        if alike := [h for h in strange if axis in (plain(h)[:1], plain(h)[-1:])]:
            raise InputError(
                f"Column {alike[0]!r} may be {axis}: say so with --columns {axis}=NAME, or give"
                f" {axis}=none for a single view."
            )
    if "sigma" not in names and any(role.startswith("sigma") for role in names):
        for axis in "xy":
            if axis in names and f"sigma_{axis}" not in names:
                raise InputError(
                    f"The hits have errors, but none for {axis}: add a column sigma_{axis}, or name"
                    " one error for all with --columns sigma=NAME."
                )


def _factors(
    names: Mapping[str, str], units: str | None, stored: Mapping[str, str]
) -> tuple[dict[str, Fraction], bool]:
    stated = {role: split_unit(name)[1] or stored.get(name) for role, name in names.items()}
    lengths = [role for role in names if role not in ("p_true", "stops")]
    factors = {role: factor(unit) for role in lengths if (unit := stated[role])}
    axes = [axis for axis in "xyz" if axis in names]
    of_axes = {factors.get(axis) for axis in axes}
    if units is not None:
        default = factor(units)
        if None not in of_axes and default not in of_axes:
            raise InputError(
                f"Column {names['z']!r} is in {stated['z']}, not {units}: leave out --units."
            )
    elif len(of_axes) > 1 and len(factors) < len(lengths):
        bare = next(names[role] for role in lengths if role not in factors)
        raise InputError(f"Column {bare!r} has no unit, while others do: give it with --units.")
    else:
        default = factors.get("z", Fraction(1))
    has_unit = units is not None or "z" in factors
    factors = {role: factors.get(role, default) for role in lengths}
    if "p_true" in names:
        factors["p_true"] = factor(stated["p_true"] or "MeV", MOMENTA)
    return factors, has_unit
