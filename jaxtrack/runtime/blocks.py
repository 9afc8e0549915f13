"""Dividing tracks of many lengths into padded blocks of a few shapes."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.measurements.rows import Rows

CPU_LANES = 64  # with fewer, LLVM unrolls the loops over them into scalar code
# Lengths that blocks are padded to: 64, 96, 128, 192, and so on.
_LADDER = np.sort(np.concatenate([2 ** np.arange(6, 31), 3 * 2 ** np.arange(5, 30)]))
_COARSE_LADDER = 4 ** np.arange(3, 17)  # for small samples, which then share their compilations
# Rows in a block. A CPU wants its working arrays in cache; a GPU wants many lanes at once.
_CPU_ROWS, _MOST_CPU_ROWS, _GPU_ROWS = 1 << 14, 1 << 19, 1 << 21
_SHAPE_COST = 5e5  # padded rows that repay one more shape, over the parts of a long run
_SPARE_ROWS = 4e6  # they take a quarter as long as compiling the pilot does


class Lanes(NamedTuple):
    """The tracks of a block. After its first `used` entries, `tracks` repeats the last of them."""

    tracks: np.ndarray
    used: int
    length: int

    def selector(self) -> Callable[[np.ndarray], np.ndarray]:
        """It takes these tracks from an array whose last axis is the track."""
        first, end = self.tracks[0], self.tracks[0] + len(self.tracks)
        if np.array_equal(self.tracks, np.arange(first, end)):
            return lambda x: x[..., first:end]
        return lambda x: x.take(self.tracks, axis=-1)


class Ragged(NamedTuple):
    """Tracks in flat arrays of (hits, ...), which are padded only as a block needs them."""

    values: Any
    first: np.ndarray
    n: np.ndarray

    def block(self, lanes: Lanes) -> Rows:
        """Each track's last row is repeated to the end."""
        first, n = self.first[lanes.tracks], self.n[lanes.tracks]
        rows = first + np.minimum(np.arange(lanes.length)[:, None], n - 1)

        def padded(flat: np.ndarray) -> np.ndarray:
            flat = flat if len(flat) else np.zeros((1, *flat.shape[1:]), flat.dtype)
            return np.moveaxis(flat.take(rows, axis=0, mode="clip"), 1, -1)

        return Rows(jax.tree.map(padded, self.values), n.astype(np.int32))


class Shapes:
    """The lengths that one kernel has been compiled for."""

    def __init__(self) -> None:
        self._compiled: set[int] = set()
        self._reserved, self._spare_rows = 0, 0.0

    def reserve(self, length: int) -> None:
        """Pad to this length whatever fits, until that has wasted a part of a compilation."""
        self._reserved, self._spare_rows = length, _SPARE_ROWS

    def lengths_for(self, counts: np.ndarray) -> np.ndarray:
        waste = len(counts) * (self._reserved - counts.max())
        if self._reserved and 0 <= waste <= self._spare_rows:
            lengths = np.array([self._reserved])
            self._spare_rows -= waste
        else:
            lengths = padded_lengths(counts, shape_cost=_SHAPE_COST, compiled=tuple(self._compiled))
        self._compiled.update(lengths.tolist())
        return lengths


def padded_lengths(
    counts: np.ndarray, *, shape_cost: float, compiled: Collection[int] = ()
) -> np.ndarray:
    """The lengths to pad to. One gets its own shape if that saves `shape_cost` padded rows.

    A small sample makes do with longer ones that are `compiled` already.
    """
    rungs, tracks = np.unique(padded_to(counts, _LADDER), return_counts=True)
    chosen: list[int] = []
    waste = 0
    for rung, number in zip(rungs[::-1], tracks[::-1], strict=True):
        waste += number * (chosen[-1] - rung) if chosen else 0
        if not chosen or waste > shape_cost:
            chosen.append(int(rung))
            waste = 0
    lengths = np.array(chosen[::-1], dtype=int)
    padded = padded_to(counts, lengths)
    for place, length in enumerate(lengths):
        members = counts[padded == length]
        ready = min((known for known in compiled if known >= members.max()), default=0)
        coarse = padded_to(length, _COARSE_LADDER)
        if ready and max(len(members), CPU_LANES) * (ready - length) <= shape_cost / 10:
            lengths[place] = ready
        elif len(members) * (length - members.max()) > shape_cost / 10:
            # A large sample of like tracks repays a shape of its very own.
            lengths[place] = max(-(-members.max() // 8) * 8, 8)
        elif max(len(members), CPU_LANES) * (coarse - length) <= shape_cost / 20 < np.inf:
            lengths[place] = coarse
    return np.unique(lengths)


def blocks(
    counts: np.ndarray, lengths: np.ndarray, platform: str, *, by_count: bool = False
) -> Iterator[Lanes]:
    """Divide tracks with `counts` rows each into blocks of these lengths.

    Unless sorted `by_count`, they keep their order, which saves gathering them.
    """
    padded = padded_to(counts, lengths)
    for length in map(int, lengths):
        members = np.flatnonzero(padded == length)
        if by_count:
            members = members[np.argsort(counts[members], kind="stable")]
        lanes = _power_of_two(_GPU_ROWS / length)
        if platform == "cpu":
            lanes = max(_power_of_two(_CPU_ROWS / length), CPU_LANES)
            lanes = min(lanes, _power_of_two(_MOST_CPU_ROWS / length))
        for start in range(0, len(members), lanes):
            part = members[start : start + lanes]
            yield Lanes(part.take(np.arange(lanes), mode="clip"), len(part), length)


def single_lanes(counts: np.ndarray) -> list[Lanes]:
    """A block for each track, in few shapes."""
    lengths = padded_to(counts, _COARSE_LADDER)
    return [Lanes(np.array([track]), 1, int(length)) for track, length in enumerate(lengths)]


def padded_to(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The shortest of these lengths that holds each track."""
    return lengths[np.searchsorted(lengths, counts)]


def _power_of_two(at_most: float) -> int:
    return 1 << max(int(at_most).bit_length() - 1, 0)
