"""Dividing tracks into blocks of a few shapes. A block's hits lie flat, so their number is none."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.measurements.hits import FlatHits
from jaxtrack.numerics import row

CPU_LANES = 64  # with fewer, LLVM unrolls the loops over them into scalar code
HITS_IN_A_LANE = 1024  # on average, that a block of cells has room for
# Points in a block. A CPU wants its working arrays in cache; a GPU wants many lanes at once.
_CPU_POINTS, _MOST_CPU_POINTS, _GPU_POINTS = 1 << 15, 1 << 19, 1 << 23
_FEWEST_ROWS = 32
_SHAPE_COST = 4e6  # padded rows that take as long as compiling one more shape
_ALIGNMENT = 64  # bytes: a CPU then computes on the host's own array, and copies nothing


class Lanes(NamedTuple):
    """The tracks of a block, which has `width` lanes and room for so many `hits`."""

    tracks: np.ndarray
    width: int
    hits: int

    def of(self, values: np.ndarray) -> np.ndarray:
        """From an array whose last axis is the track. Spare lanes repeat the last one."""
        return values[..., self.tracks.take(np.arange(self.width), mode="clip")]

    def flat(self, hits: Any, offsets: np.ndarray) -> FlatHits:
        """From the hits of all tracks, divided at these offsets."""
        starts, ends = offsets[self.tracks], offsets[self.tracks + 1]
        n, lanes = ends - starts, np.minimum(np.arange(self.width), len(starts) - 1)
        low = min(starts.min(), len(hits.position) - self.hits)
        low -= (hits.position.ctypes.data // 8 + 3 * low) * 3 % 8  # to an aligned row of 24 bytes
        if low >= 0 and ends.max() < low + self.hits:  # they lie together, and need no copy
            values, first = row(hits, slice(low, low + self.hits)), starts - low
        else:
            apart = np.flatnonzero(starts[1:] != ends[:-1])
            runs = starts[np.append(0, apart + 1)].tolist(), ends[np.append(apart, -1)].tolist()
            values = jax.tree.map(lambda x: _joined(x, map(slice, *runs), self.hits), hits)
            first = np.minimum(n.cumsum() - n, self.hits - 1)
        return FlatHits(values, first[lanes].astype(np.int32), n[lanes].astype(np.int32))


def blocks(
    members: np.ndarray, counts: np.ndarray, width: int, hits: int, workers: int = 1
) -> Iterator[Lanes]:
    """Of the tracks `members`. Those with few hits go together, as their loops end early."""
    most = min(width, math.ceil(len(members) / workers / CPU_LANES) * CPU_LANES)
    members = members[np.argsort(np.minimum(counts[members], 512) // 16, kind="stable")]
    ends, start = counts[members].cumsum(), 0
    while start < len(members):
        room, longest = hits, counts[members[start]]
        while room < longest:  # a track far longer than any real one
            room *= 8
        end = min(np.searchsorted(ends, ends[start] - longest + room, "right"), start + most)
        if start + CPU_LANES < end < len(members):
            end -= (end - start) % CPU_LANES  # fewer would take as long
        yield Lanes(members[start:end], width, room)
        start = end


def width_for(points: int, platform: str, *, in_cells: bool = False) -> int:
    """The lanes of a block whose tracks have room for so many hits each."""
    if platform != "cpu":
        return _power_of_two(min(_GPU_POINTS / points, 1 << 15))
    width = max(_power_of_two(_CPU_POINTS / points), CPU_LANES * (8 if in_cells else 1))
    return min(width, _power_of_two(_MOST_CPU_POINTS / points))


def rooms_for(counts: np.ndarray, whole: int, *, may_be_shorter: bool) -> np.ndarray:
    """For a fit of every hit, the rows of each track: those of a `whole` one, doubled or halved."""
    least = min(_FEWEST_ROWS, whole) if may_be_shorter else whole
    doublings = np.ceil(np.log2(np.maximum(counts, least) / whole))
    rooms = np.maximum(np.ceil(whole * 2.0**doublings), 4).astype(int)
    longer, waste = 0, 0
    for room, tracks in reversed(list(zip(*np.unique(rooms, return_counts=True), strict=True))):
        waste += tracks * (longer - room)
        if longer and waste < _SHAPE_COST:
            rooms[rooms == room] = longer
        else:
            longer, waste = room, 0
    return rooms


def _joined(column: np.ndarray, runs: Iterable[slice], room: int) -> np.ndarray:
    """These rows, at the start of an aligned array with room for so many."""
    size, parts = room * column.itemsize * math.prod(column.shape[1:]), [column[x] for x in runs]
    spare, used = np.empty(size + _ALIGNMENT, np.uint8), sum(map(len, parts))
    start = -spare.ctypes.data % _ALIGNMENT
    rows = spare[start : start + size].view(column.dtype).reshape(room, *column.shape[1:])
    np.concatenate(parts, out=rows[:used])
    rows[used : used + 1] = 0  # where a track with no hits looks
    return rows


def _power_of_two(at_most: float) -> int:
    return 1 << max(int(at_most).bit_length() - 1, 0)
