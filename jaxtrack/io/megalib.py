"""MEGAlib's .sim files: the hits of each charged particle of each event.

An event starts at `SE`, and the file ends at `EN`. A line `IA KIND id;origin;...` is an
interaction, which makes a secondary particle. A line `HTsim detector;x;y;z;energy;time;origins...`
is a hit in cm, with the ids of the interactions whose particles deposited in it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from jaxtrack.errors import InputError
from jaxtrack.io.lines import blocks, decoded, unpacked_size
from jaxtrack.io.source import CHUNK_HITS, Accept, Chunks, Source

_SCHEMA = pa.schema(
    [("event", pa.int64()), ("track_id", pa.int64())]
    + [(f"{axis} [cm]", pa.list_(pa.float64())) for axis in "xyz"]
)
_NEUTRAL = {0, 1, 6, 7}  # MEGAlib's codes for none, photon, neutron and antineutron
_SECONDARY = 15  # the field of an IA line that holds the code of the new particle
_HAS_TIME = {25: True, 100: False, 101: True}  # by version of the format


@dataclass
class _Event:
    number: int | None = None
    neutral: set[int] = field(default_factory=set)
    hits: dict[int, list[tuple[float, ...]]] = field(default_factory=lambda: defaultdict(list))

    def add(self, word: bytes, rest: bytes, has_time: bool) -> None:
        if word == b"ID":
            self.number = int(rest.split()[0])
        elif word == b"IA":
            cells = rest.split(maxsplit=1)[1].split(b";")
            if len(cells) > _SECONDARY and int(cells[_SECONDARY]) in _NEUTRAL:
                self.neutral.add(int(cells[0]))
        elif word == b"HTsim":
            cells = rest.split(b";")
            hit = float(cells[5]) if has_time else 0.0, *(float(cells[i]) for i in (1, 2, 3))
            for origin in {int(cell) for cell in cells[5 + has_time :]} or {0}:
                self.hits[origin].append(hit)

    def tracks(self) -> Iterator[tuple]:
        for origin in sorted(self.hits.keys() - self.neutral):
            if self.number is None:
                raise InputError("An event has no ID line: give the file as Cosima wrote it.")
            in_time = sorted(self.hits[origin], key=lambda hit: hit[0])
            yield self.number, origin, *list(zip(*in_time, strict=True))[1:]


@dataclass(frozen=True, kw_only=True)
class SimSource(Source):
    has_time: bool

    def chunks(self, names: Sequence[str], numbers: Sequence[str] = (), at: int = 0) -> Chunks:
        tracks: list[tuple] = []
        event, hits, ended = _Event(), 0, False
        for place, line in _lines(self.path, at):
            word, _, rest = line.strip().partition(b" ")
            if word in (b"SE", b"EN"):
                tracks += event.tracks()
                hits += sum(map(len, event.hits.values()))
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
        yield at, _table(tracks).select(names)


def open_table(path: str, name: str | None, accept: Accept) -> Source:
    header = {}
    for place, line in _lines(path, 0):
        words = decoded(line).lower().split()
        if place > 1 << 20 or words == ["se"]:
            break
        if len(words) > 1:
            header[words[0]] = words[1]
    version = header.get("version", "")
    if header.get("type") != "sim" or not version.isdigit():
        raise InputError("It is not a MEGAlib simulation in text form: give Cosima's ASCII output.")
    if int(version) not in _HAS_TIME:
        raise InputError(f"Version {version} of .sim files is not supported: write version 101.")
    return SimSource(
        path=path,
        names=tuple(_SCHEMA.names),
        hits=unpacked_size(path) // 80,
        flat=False,
        has_time=_HAS_TIME[int(version)],
    )


def _lines(path: str, at: int) -> Iterator[tuple[int, bytes]]:
    for place, block in blocks(path, at, 1 << 16):
        for line in block.splitlines(keepends=True):
            yield place, line
            place += len(line)


def _table(tracks: list[tuple]) -> pa.Table:
    columns = list(zip(*tracks, strict=True)) or [()] * len(_SCHEMA)
    return pa.table([list(column) for column in columns], schema=_SCHEMA)
