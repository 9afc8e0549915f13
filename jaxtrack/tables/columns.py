"""Which column of a table is which, from the names alone."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fractions import Fraction
from typing import TypeVar

from jaxtrack.errors import InputError, InputWarning, unknown
from jaxtrack.tables.units import role_factors, slope_factor, split_unit

Roles = Mapping[str, str | Sequence[str] | None] | str | None
Result = TypeVar("Result")

# The usual names, as patterns for a header without its unit, case and punctuation.
_HIT = (
    "(?:hits?|pos|positions?|points?|spacepoints?|sp|coord(?:inate)?s?|xyz|tracks?|trk|steps?"
    "|global|f)*"
)
_PLANE = "(?:plane|layer|dut|station|sensor)"
_ERROR = "(?:sigma|sig|err|error|unc|uncertainty)"
_NUMBER = "(?:id|no|nr|nb|num|number|idx|index)?"
USUAL = {
    **{axis: f"{_HIT}{axis}(?:pos|position|hits?|loc|coord|coordinate)?" for axis in "xyz"},
    "sigma": f"{_HIT}sigma",
    **{f"sigma_{axis}": f"{_HIT}(?:{_ERROR}{axis}|{axis}{_ERROR})" for axis in "xyz"},
    "p_true": "ptrue|truep|truemomentum|momentumtrue",
    "stops": "stops|stopping",
    "leaves": "leaves|leaving",
}
# These count only in a table that has no coordinate of a usual name.
_INDICES = {
    axis: f"i{axis}|(?:voxel|vox|pixel|pix|index){axis}|{axis}(?:index|idx|bin)|{other}"
    for axis, other in zip("xyz", ("(?:pixel)?col(?:umn)?", "(?:pixel)?row", "slice"), strict=True)
}
_PLANE_NUMBER = f"(?:hits?|f|i)?{_PLANE}{_NUMBER}"
_KEYS = [
    f"(?:hits?|f|i)?(?:{level}){_NUMBER}"
    for level in ("run", "subrun", "spill", "event|evt|ev", "track|trk|traj|trajectory")
] + ["file|entry|vertexid"]
_PER_HIT = (  # columns that are known not to identify a track
    "|t|t0|time|q|charge|e|de|dedx|dqdx|edep|energy|adc|p|index|unnamed0"
    f"|(?:hit|plane|layer){_NUMBER}"
)
_MAYBE_TRACK = f"t?id|.*(?:track|trk|particle|part|muon|cluster|pfp|prong){_NUMBER}"
# A fit can do without these, so they are taken unasked only under names that leave no doubt.
_OPTIONAL = {
    "module": f"(?:hits?)?module{_NUMBER}",
    "energy": "(?:hits?|voxels?)?(?:energy|edep|energydeposit|depositedenergy)",
}
# What strips and films measure. Beside x or y, these too are taken unasked only if they can be.
READOUT = {
    "u": f"(?:{_HIT}|strips?|stereo)u(?:pos|position|hits?|loc|coord|coordinate)?",
    "sigma_u": f"{_HIT}(?:{_ERROR}u|u{_ERROR})",
    **{
        f"t{a}": f"{_HIT}(?:t{a}|slope{a}|{a}slope|d{a}dz|tan(?:theta)?{a})(?:(?:in)?[mu]?rad)?"
        for a in "xy"
    },
}
# These mark larnd-sim's segments, which lie module by module. Elsewhere a time may be a drift time.
_SEGMENTS = ("segmentid", "t0start")
SLOPES = ("tx", "ty")
ROLES = ("track_id", *USUAL, "plane", "time", *_OPTIONAL, *READOUT)
NUMBERS = "*"  # the column of the numbers in the names of numbered columns


@dataclass(frozen=True)
class Layout:
    """Where a table keeps its tracks.

    Attributes:
        keys: the columns that identify a track.
        names: the column of each other role in `ROLES` that the table has, but for `optional`.
        factors: what turns each role's numbers into cm or MeV/c.
        has_unit: whether the table or the user named the unit of length.
        flat: whether a row is a hit, so that only the keys tell tracks apart.
        numbered: where a row is a track with a column for each plane, the columns of each name
            such as `x_*`, by their numbers.
        optional: the columns of the hits' energy, module, slopes and `sigma_u`, and of a `u` that
            may have nothing to do with strips.
        guessed: the roles in `optional` that the user did not ask for. They never stop a read.
        unit_faults: why a guessed role has no factor.
    """

    keys: tuple[str, ...]
    names: dict[str, str]
    factors: dict[str, Fraction]
    has_unit: bool
    flat: bool
    numbered: dict[str, dict[int, str]]
    optional: dict[str, str] = field(default_factory=dict)
    guessed: tuple[str, ...] = ()
    unit_faults: dict[str, str] = field(default_factory=dict)

    @property
    def axes(self) -> str:
        """The coordinates that the table has columns for: "uz" if it has neither x nor y."""
        return ("".join(axis for axis in "xy" if axis in self.names) or "u") + "z"

    @property
    def along(self) -> str:
        """The column that places a hit along z."""
        return self.names.get("z") or self.names["plane"]

    @property
    def numbers(self) -> tuple[str, ...]:
        names = [name for role, name in self.names.items() if role not in ("stops", "leaves")]
        if "energy" in self.optional and "energy" not in self.guessed:
            names.append(self.optional["energy"])
        return self.stored(names + [self.optional[r] for r in READOUT if r in self.optional])

    @property
    def used(self) -> tuple[str, ...]:
        return self.stored([*self.keys, *self.names.values(), *self.optional.values()])

    def stored(self, names: Sequence[str]) -> tuple[str, ...]:
        """The table's own columns behind these names."""
        groups = [self.numbered.get(name, {0: name}) for name in names if name != NUMBERS]
        return tuple(dict.fromkeys(name for group in groups for name in group.values()))

    def attempt(self, read: Callable[["Layout"], Result]) -> Result:
        """What `read` gives with as many of the guessed columns as it can take."""
        try:
            return read(self)
        except InputError:
            if not self.guessed:
                raise
        kept: tuple[str, ...] = ()
        result = read(self._keeping(kept))
        for role in self.guessed:
            try:
                result, kept = read(self._keeping((*kept, role))), (*kept, role)
            except InputError as error:
                if role in READOUT:
                    message = f"{error} Until then, column {self.optional[role]!r} is left out."
                    warnings.warn(message, InputWarning, stacklevel=2)
        return result

    def _keeping(self, guessed: tuple[str, ...]) -> "Layout":
        left_out = set(self.guessed) - set(guessed)
        optional = {role: name for role, name in self.optional.items() if role not in left_out}
        unused = {self.optional[role] for role in left_out}
        numbered = {name: group for name, group in self.numbered.items() if name not in unused}
        return replace(self, optional=optional, guessed=guessed, numbered=numbered)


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
        role = {"track": "track_id", "stopping": "stops", "leaving": "leaves"}.get(role, role)
        if role not in ROLES:
            raise unknown("column role", given, ROLES)
        names = names if isinstance(names, list | tuple) else [names]
        names = [str(name).strip() for name in names]
        parsed.setdefault(role, []).extend(name for name in names if name.lower() != "none")
        if role != "track_id" and len(parsed[role]) > 1:
            raise InputError(f"Several columns are given for {role}: name one.")
    return parsed


def is_track_key(header: str) -> bool:
    return bool(re.fullmatch(f"{_KEYS[-2]}|id", plain(header)))


def has_positions(headers: Sequence[str], columns: Roles) -> int:
    """2 if these headers name coordinates, 1 if pixels, strips or numbered planes, and else 0."""
    given = parse_columns(columns)
    if _coordinates(headers, given, {axis: USUAL[axis] for axis in "xyz"}) >= 2:
        return 2
    return int(any(_coordinates(names, given) >= 2 for names in (headers, [*_numbered(headers)])))


def find_layout(
    headers: Sequence[str],
    columns: Roles = None,
    units: str | None = None,
    *,
    stored_units: Mapping[str, str] | None = None,
    lists: Collection[str] = (),
    unreadable: Mapping[str, str] | None = None,
) -> Layout:
    """Find each role's column. `lists` hold lists; `unreadable` gives why others are missing."""
    given, stored = parse_columns(columns), dict(stored_units or {})
    numbered = _numbered(headers)
    starred = any(n in numbered and n not in headers for names in given.values() for n in names)
    if starred or _coordinates(headers, given) < 2 <= _coordinates(list(numbered), given):
        members = {name: group for group, names in numbered.items() for name in names.values()}
        headers = list(dict.fromkeys(members.get(header, header) for header in headers))
        stored |= {members[name]: unit for name, unit in stored.items() if name in members}
    else:
        numbered = {}
    _check_readable(headers, given, lists or numbered, unreadable or {})
    found = _find_roles(headers, given)
    used = {name for names in found.values() for name in names}
    known = "|".join([_PER_HIT, *_OPTIONAL.values(), *map(READOUT.__getitem__, SLOPES)])
    strange = [h for h in headers if h not in used and not re.fullmatch(known, plain(h))]
    keys = found.pop("track_id")
    names = {role: found[role][0] for role in ROLES if found.get(role)}
    optional = {role: names.pop(role) for role in (*_OPTIONAL, *SLOPES) if role in names}
    free = [h for h in headers if h not in used]
    groups, numbered = numbered, {name: numbered[name] for name in used if name in numbered}
    if numbered and not names.keys() & {"z", "plane"}:
        names["plane"] = NUMBERS
    _check_positions(names, headers, strange, given)
    flat = not any(names.get(axis) in (*lists, *numbered) for axis in "xyzu")
    if flat and "track_id" not in given:
        _check_keys(keys, headers, strange)
    factors, has_unit = role_factors(names, units, stored)
    indices = [names[a] for a in "xyz" if a in names and a not in given and _is_index(a, names[a])]
    if indices and not has_unit:
        raise InputError(
            f"Its columns are {listing(headers)}, of which {listing(indices)} count pixels or"
            " voxels: give their pitch, such as --units 3mm or --units 250um,50um."
        )
    of_hits = [h for h in free if (h in groups if numbered else (h in lists) != flat)]
    guessed = _guessed(READOUT if numbered else _OPTIONAL | READOUT, of_hits, found)
    if "u" not in names | guessed:
        guessed.pop("sigma_u", None)
    numbered |= {name: groups[name] for name in guessed.values() if name in groups}
    layout = Layout(
        tuple(keys), names, factors, has_unit, flat, numbered, optional | guessed, tuple(guessed)
    )
    return _with_readout_factors(layout, units, stored)


def _with_readout_factors(layout: Layout, units: str | None, stored: Mapping[str, str]) -> Layout:
    factors, faults = dict(layout.factors), {}
    for role in filter(layout.optional.__contains__, READOUT):
        name = layout.optional[role]
        try:
            if role in SLOPES:
                factors[role] = slope_factor(name, units, stored)
            else:
                strip = {r: layout.optional[r] for r in ("u", role) if r in layout.optional}
                factors[role] = role_factors(layout.names | strip, units, stored)[0][role]
        except InputError as error:
            if role not in layout.guessed:
                raise
            faults[role] = str(error)
    return replace(layout, factors=factors, unit_faults=faults)


def _guessed(
    patterns: Mapping[str, str], headers: Sequence[str], settled: Collection[str]
) -> dict[str, str]:
    matches = {r: [h for h in headers if re.fullmatch(p, _stem(h))] for r, p in patterns.items()}
    return {r: names[0] for r, names in matches.items() if len(names) == 1 and r not in settled}


def _find_roles(headers: Sequence[str], given: Mapping[str, list[str]]) -> dict[str, list[str]]:
    found = {role: [_named(name, headers) for name in names] for role, names in given.items()}
    taken = [name for names in found.values() for name in names]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(f"Column {twice[0]!r} is given twice in --columns: give it one role.")
    if found.get("plane"):  # it takes the place of z, unless both are named
        found.setdefault("z", [])
    free = [header for header in headers if header not in taken]
    patterns = USUAL | _axis_patterns(free, given)
    found |= {r: _matching(r, pattern, free) for r, pattern in patterns.items() if r not in found}
    # Beside a v, a u is more likely to be another name for x.
    if not (found["x"] or found["y"] or "u" in found or "v" in map(_stem, free)):
        found["u"] = _matching("u", READOUT["u"], free)
    if found.get("u") and "sigma_u" not in found:
        found["sigma_u"] = _matching("sigma_u", READOUT["sigma_u"], free)
    if not found["z"] and "plane" not in found:
        found["plane"] = _matching("plane", _PLANE_NUMBER, free)
    if "time" not in found and any(plain(header) in _SEGMENTS for header in headers):
        found["time"] = _matching("time", "t0", free)
    if "track_id" not in found:
        keys = [name for pattern in _KEYS[:-1] for name in _matching("track_id", pattern, free)]
        if not keys:
            keys = _matching("track_id", "id", free)
        found["track_id"] = [h for h in free if h in keys or re.fullmatch(_KEYS[-1], plain(h))]
    return found


def _stem(header: str) -> str:
    """What the usual names are matched with: `x` for the numbered columns `x_dut_*`."""
    return re.sub(_PLANE, "", plain(header)) if NUMBERS in header else plain(header)


def _is_index(axis: str, header: str) -> bool:
    return bool(re.fullmatch(_INDICES[axis], _stem(header)))


def _axis_patterns(headers: Sequence[str], given: Mapping[str, list[str]]) -> dict[str, str]:
    named = any(re.fullmatch(USUAL[axis], _stem(header)) for axis in "xy" for header in headers)
    if named or given.get("x") or given.get("y"):
        return {axis: USUAL[axis] for axis in "xyz"}
    return {axis: f"{USUAL[axis]}|{_INDICES[axis]}" for axis in "xyz"}


def _coordinates(
    headers: Sequence[str], given: Mapping[str, list[str]], patterns: dict[str, str] | None = None
) -> int:
    """How many of x, y (or else u) and z (or a plane number) these headers have."""
    strip = re.escape(_stem(given["u"][0])) if given.get("u") else READOUT["u"]
    has_u = patterns is None and any(re.fullmatch(strip, _stem(header)) for header in headers)
    patterns = patterns or _axis_patterns(headers, given) | {"plane": _PLANE_NUMBER}
    patterns |= {r: re.escape(_stem(given[r][0])) for r in patterns if given.get(r)}
    stems = set(map(_stem, headers))
    x, y, *along = (any(re.fullmatch(p, stem) for stem in stems) for p in patterns.values())
    return (x + y or has_u) + any(along)


def _numbered(headers: Sequence[str]) -> dict[str, dict[int, str]]:
    """{"x_*": {0: "x_0", 1: "x_1", 2: "x_2"}}, for names that differ only in their last number."""
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for header in headers:
        name = split_unit(header)[0]
        if (match := re.search(r"(?<!\d)\d{1,6}(?=\D*$)", name)) and name != match[0]:
            group = name[: match.start()] + NUMBERS + header.strip()[match.end() :]
            groups[group][int(match[0])] = header
    return {name: dict(sorted(group.items())) for name, group in groups.items() if len(group) > 2}


def listing(names: Sequence[str]) -> str:
    more = ", ... (jaxtrack inspect lists all)" if len(names) > 12 else ""
    return ", ".join(repr(name[:40]) for name in names[:12]) + more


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
    matches = [header for header in headers if re.fullmatch(pattern, _stem(header))]
    if len(set(matches)) < len(matches):
        raise InputError(f"Columns {listing(matches)} have the same name: rename all but one.")
    if len(matches) > 1:
        raise InputError(
            f"Columns {listing(matches)} could each be {role}: choose with --columns {role}=NAME."
        )
    return matches


def _check_readable(
    headers: Sequence[str],
    given: Mapping[str, list[str]],
    lists: Collection[str],
    unreadable: Mapping[str, str],
) -> None:
    """A column that cannot be read stops the read only if it would have had a role."""
    patterns = {axis: USUAL[axis] for axis in "xyz"} | ({} if lists else {"track_id": _KEYS[-2]})
    lacking = [
        pattern
        for role, pattern in patterns.items()
        if role not in given and not any(re.fullmatch(pattern, _stem(h)) for h in headers)
    ]
    named = [name for names in given.values() for name in names if name not in headers]
    for name, cause in unreadable.items():
        is_named = any(f"{other}.".startswith(f"{name}.") for other in named)
        if is_named or any(re.fullmatch(pattern, plain(name)) for pattern in lacking):
            raise InputError(f"Column {name!r} cannot be read. {cause}")


def _check_keys(keys: Sequence[str], headers: Sequence[str], strange: Sequence[str]) -> None:
    """Without the right key, the hits of several tracks would be taken for one."""
    if strange and set(keys) <= {"file"}:
        raise InputError(
            f"No column among {listing(headers)} is known to identify a track: name it with"
            " --columns track_id=NAME, or give track_id=none if all hits are one track."
        )
    alike = [header for header in strange if re.fullmatch(_MAYBE_TRACK, plain(header))]
    if alike and not any(map(is_track_key, keys)):
        events = "+".join(keys)
        raise InputError(
            f"Column {alike[0]!r} may tell the tracks of an event apart: give --columns"
            f" track_id={events}+{alike[0]} if it does, or track_id={events} if not."
        )


def _check_positions(
    names: Mapping[str, str], headers: Sequence[str], strange: Sequence[str], given: Mapping
) -> None:
    missing = [axis for axis in "xyz" if axis not in names]
    if not names.keys() & {"z", "plane"} or not names.keys() & {"x", "y", "u"}:
        missing = [axis for axis in missing if axis == "z" or "u" not in names]
        missing = [axis for axis in missing if axis != "z" or "plane" not in names]
        raise InputError(
            f"No column for {', '.join(missing)} among {listing(headers)}: hits need z, and x or y"
            f" or both; name them with --columns {','.join(f'{a}=NAME' for a in missing)}."
        )
    for axis in sorted(set(missing) - set(given) - ({"z"} if given.get("plane") else set())):
        if alike := [h for h in strange if axis in (plain(h)[:1], plain(h)[-1:])]:
            purpose = "to take z from the detector" if axis == "z" else "for a single view"
            raise InputError(
                f"Column {alike[0]!r} may be {axis}: say so with --columns {axis}=NAME, or give"
                f" {axis}=none {purpose}."
            )
    if "sigma" not in names and any(role.startswith("sigma") for role in names):
        for axis in "xy" if names.keys() & {"sigma_x", "sigma_y"} else "xyu":
            if axis in names and f"sigma_{axis}" not in names:
                raise InputError(
                    f"The hits have errors, but none for {axis}: add a column sigma_{axis}, or name"
                    " one error for all with --columns sigma=NAME."
                )
