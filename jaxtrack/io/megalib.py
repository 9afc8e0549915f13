"""MEGAlib's .sim files: the hits of each charged particle of each event.

An event starts at `SE`, and the file ends at `EN`. A line `IA KIND id;origin;...` is an
interaction, which makes a secondary particle. A line `HTsim detector;x;y;z;energy;time;origins...`
is a hit in cm, with the ids of the interactions whose particles deposited in it.

The hits come detector by detector. A delta ray has its parent's id, and its hits follow all of the
parent's. The time is 0 unless the detector has a time resolution.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.io.lines import blocks, decoded, unpacked_size
from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source, Tables

_SCHEMA = pa.schema(
    [("event", pa.int64()), ("track_id", pa.int64())]
    + [(f"{axis} [cm]", pa.list_(pa.float64())) for axis in "xyz"]
)
_NEUTRAL = {0, 1, 6, 7}  # MEGAlib's codes for none, photon, neutron and antineutron
_Z, _SECONDARY = 6, 15  # the fields of an IA line with its z, and the code of the new particle
_HAS_TIME = {25: True, 100: False, 101: True}  # whether this version of the format always has it
_STRIPS = 1
# Types of detector that can track: 2D strips, drift chamber, directional and 3D strips, and voxels.
# The last two also serve as calorimeters, so a track keeps only its hits of the earliest type.
_TRACKERS = (_STRIPS, 5, 6, 3, 8)


class _Hit(NamedTuple):
    detector: int
    x: float
    y: float
    z: float
    energy: float
    time: float


@dataclass
class _Event:
    number: int | None = None
    neutral: set[int] = field(default_factory=set)
    birth_z: dict[int, float] = field(default_factory=dict)
    hits: dict[int, list[_Hit]] = field(default_factory=lambda: defaultdict(list))
    outside_tracker: bool = False
    lacks_origins: bool = False

    def add(self, word: bytes, rest: bytes, has_time: bool) -> None:
        if word == b"ID":
            self.number = int(rest.split()[0])
        elif word == b"IA":
            cells = rest.split(maxsplit=1)[1].split(b";")
            if len(cells) > _Z:
                self.birth_z[int(cells[0])] = float(cells[_Z])
            if len(cells) > _SECONDARY and int(cells[_SECONDARY]) in _NEUTRAL:
                self.neutral.add(int(cells[0]))
        elif word == b"HTsim":
            cells = rest.split(b";")
            # Cosima writes the time under any version. Unlike an origin, it is no whole number.
            has_time = has_time or (len(cells) > 5 and not cells[5].strip().isdigit())
            x, y, z, energy = map(float, cells[1:5])
            hit = _Hit(int(cells[0]), x, y, z, energy, float(cells[5]) if has_time else 0.0)
            if hit.detector not in _TRACKERS:
                self.outside_tracker = True
                return
            origins = {int(cell) for cell in cells[5 + has_time :]}
            self.lacks_origins |= not origins
            for origin in origins:
                self.hits[origin].append(hit)

    def tracks(self) -> Iterator[tuple]:
        if self.lacks_origins and not self.hits:
            raise InputError(
                "Its hits have no origins, so it does not say which belong together: run Cosima"
                " with StoreSimulationInfo all."
            )
        for origin in sorted(self.hits.keys() - self.neutral):
            if self.number is None:
                raise InputError("An event has no ID line: give the file as Cosima wrote it.")
            points = _points(self.hits[origin], self.birth_z.get(origin))
            yield self.number, origin, *zip(*points, strict=True)


def _points(hits: list[_Hit], birth_z: float | None) -> list[tuple[float, float, float]]:
    """One particle's path through the tracker."""
    tracker = min({hit.detector for hit in hits}, key=_TRACKERS.index)
    hits = sorted((hit for hit in hits if hit.detector == tracker), key=lambda hit: hit.time)
    if tracker != _STRIPS:
        return [(hit.x, hit.y, hit.z) for hit in hits]
    wafers: dict[float, tuple[float, float, float]] = {}
    for z, strips in groupby(hits, lambda hit: hit.z):
        wafers.setdefault(z, _centroid(list(strips)))  # later ones are a delta ray's, or a return
    return [wafers[z] for z in _outwards(list(wafers), birth_z)]


def _outwards(wafers: list[float], birth_z: float | None) -> list[float]:
    """The z of the wafers from the particle's birth on, towards the first other one that it hit."""
    start = wafers[0] if birth_z is None else min(wafers, key=lambda z: abs(z - birth_z))
    way = next((z - start for z in wafers if z != start), 0.0)
    return sorted((z for z in wafers if (z - start) * way >= 0), reverse=way < 0)


def _centroid(strips: list[_Hit]) -> tuple[float, float, float]:
    """Of the strips that a particle crossed in one wafer, weighted by their energies."""
    first, total = strips[0], sum(strip.energy for strip in strips) or 1.0
    x = first.x + sum((strip.x - first.x) * strip.energy for strip in strips) / total
    y = first.y + sum((strip.y - first.y) * strip.energy for strip in strips) / total
    return x, y, first.z


@dataclass(frozen=True, kw_only=True)
class SimSource(Source):
    has_time: bool

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        tracks: list[tuple] = []
        event, hits, ended = _Event(), 0, False
        any_hits = False
        for place, line in _lines(self.path, at):
            word, _, rest = line.strip().partition(b" ")
            if word in (b"SE", b"EN"):
                tracks += event.tracks()
                hits += sum(map(len, event.hits.values()))
                any_hits |= event.outside_tracker
                event, ended = _Event(), word == b"EN"
                if hits >= CHUNK_HITS and not ended:
                    yield at, _table(tracks).select(names)
                    tracks, hits, at = [], 0, place
            elif word in (b"IN", b"NF"):
                raise InputError("It refers to other .sim files: name those files themselves.")
            else:
                try:
                    event.add(word, rest, self.has_time)
                except (ValueError, IndexError) as error:
                    raise InputError(
                        f"The line {decoded(line).strip()[:60]!r} is cut off or damaged: copy the"
                        " file again."
                    ) from error
        if not ended:
            raise InputError(
                "It is cut off before the line EN: copy it again, or remove its last event and"
                " add that line."
            )
        if at == hits == 0 and any_hits:
            raise InputError("All of its hits are in calorimeters or shields: simulate a tracker.")
        yield at, _table(tracks).select(names)


def open_tables(path: str, name: str | None, accept: Accept) -> Tables:
    header = {}
    for place, line in _lines(path, 0):
        words = decoded(line).lower().split()
        if place > 1 << 20 or words == ["se"]:
            break
        if len(words) > 1:
            header[words[0]] = words[1]
    version = header.get("version", "")
    if (kind := header.get("type")) in ("evta", "tra"):
        raise InputError(
            f"It is a MEGAlib .{kind} file, which does not say which particle made each hit: give"
            " a .sim file, or a table of hits with a track_id."
        )
    if kind != "sim" or not version.isdigit():
        raise InputError("It is not a MEGAlib simulation in text form: give Cosima's ASCII output.")
    if int(version) not in _HAS_TIME:
        raise InputError(f"Version {version} of .sim files is not supported: write version 101.")
    source = SimSource(
        path=path,
        names=tuple(_SCHEMA.names),
        hits=unpacked_size(path) // 80,
        lists=frozenset(_SCHEMA.names[2:]),
        has_time=_HAS_TIME[int(version)],
    )
    return {"": source}


def _lines(path: str, at: int) -> Iterator[tuple[int, bytes]]:
    for place, block in blocks(path, at, 1 << 16):
        for line in block.splitlines(keepends=True):
            yield place, line
            place += len(line)


def _table(tracks: list[tuple]) -> pa.Table:
    columns = list(zip(*tracks, strict=True)) or [()] * len(_SCHEMA)
    return pa.table([list(column) for column in columns], schema=_SCHEMA)
