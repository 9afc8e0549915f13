"""Tracks dealt to the lanes, with a doubt about each that cleaning or screening might change."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrack.estimate.native.compiling import LANES, inlined, prefetch, routine
from jaxtrack.estimate.native.unroll import PADDING
from jaxtrack.estimate.native.vectors import Vector, chord, load
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE, MARKERS

_OFF_PLANE = 0.025  # of the pitch: half of what `tracks/layers.py` allows
_MARKERS, _SMALLEST_MARKER = tuple(MARKERS), float(MARKERS.min())


class Batch(NamedTuple):
    """Flat x, y, z of all hits. The tracks to fit, each with its first row and its steps."""

    values: np.ndarray
    tracks: np.ndarray
    starts: np.ndarray
    counts: np.ndarray


@routine
def gather(batch: Batch, first: int, curve: Any, hits: Any) -> int:
    """Fill the lanes with tracks, and any spare ones with the last. Return the most steps."""
    values, last, longest = batch.values, len(batch.starts) - 1, 0
    for lane in range(LANES):
        track = min(first + lane, last)
        curve.count[lane], curve.start[lane] = batch.counts[track], 3 * batch.starts[track]
        curve.end[lane] = 3 * (batch.starts[track] + batch.counts[track])
        longest = max(longest, batch.counts[track])
    following = 3 * batch.starts[min(first + LANES, last)]
    for i in range(longest + 1 + PADDING):
        # Short tracks end before the processor notices that they are read in order.
        for line in range(6 * i, 6 * i + 6 * (longest < 200)):
            prefetch(values, following + 8 * line)
        point = hits[i].point
        for lane in range(LANES):
            place = min(curve.start[lane] + 3 * i, curve.end[lane])
            for axis in range(3):  # unsigned, which spares the test for an index from the end
                point[axis, lane] = values[np.uint64(place + axis)]
    return longest


@routine
def screen(hits: Any, pitch: float, curve: Any, steps: Any) -> None:
    """Mark the real steps. In a stack of this `pitch`, a track must hit one plane after another."""
    first, second = hits[0], hits[1]
    for lane in range(LANES):
        forward = second.point[2, lane] > first.point[2, lane]
        curve.lever[lane] = forward if pitch else 0.5
    for i in range(len(steps)):
        step, before, hit = steps[i], hits[max(i - 1, 0)], hits[i]
        for lane in range(LANES):
            real = (i > 0) & (i <= curve.count[lane])
            step.real[lane] = real
            x, y, z = load(hit.point, lane)
            moved = chord(before, hit, lane)
            repeated = (moved[0] == 0) & (moved[1] == 0) & (moved[2] == 0)
            off = z - first.point[2, lane] - (2 * curve.lever[lane] - 1) * i * pitch
            missed = (pitch > 0) & (abs(off) > _OFF_PLANE * pitch)
            curve.doubts[lane] += 1.0 if real & (repeated | missed) else 0.0
            small = (abs(x) < _SMALLEST_MARKER) & (abs(y) < _SMALLEST_MARKER)
            plain = small & (abs(z) < _SMALLEST_MARKER) & ~_is_level((x, y, z))
            curve.first_suspect[lane] += 1.0 if plain & (curve.first_suspect[lane] == i) else 0.0
    for lane in range(LANES):
        for i in range(int(curve.first_suspect[lane]), int(curve.count[lane]) + 1):
            curve.doubts[lane] += _may_be_unset(hits, i, int(curve.count[lane]), lane)


@inlined
def _may_be_unset(hits: Any, i: int, last: int, lane: int) -> bool:
    """True of all that `tracks/cleaning.py` would not plainly keep."""
    point = load(hits[i].point, lane)
    suspect = _is_level(point)
    for value in point:
        if not abs(value) < _SMALLEST_MARKER:
            suspect |= np.float32(abs(value)) in _MARKERS
            if not abs(value) < LARGEST_COORDINATE:
                return True
    if i == 0 and _size(point) == 0:  # simulated tracks often start at the origin
        mean_step = _size(chord(hits[1], hits[last], lane)) / last
        return not _size(chord(hits[0], hits[1], lane)) < 10 * mean_step
    if not suspect or i < 2:
        return suspect
    step, before = chord(hits[i - 1], hits[i], lane), chord(hits[i - 2], hits[i - 1], lane)
    return not _size(step) < 2 * _size(before)


@inlined
def _is_level(point: Vector) -> bool:
    """As (-1, -1, -1) is, and (-1, 0, -1) in a single view."""
    x, y, z = point
    return (x == z) & ((y == z) | (y == 0)) & (z == np.rint(z))


@inlined
def _size(u: Vector) -> float:
    return max(abs(u[0]), abs(u[1]), abs(u[2]))
