"""From hits to results, a few tracks at a time."""

import math
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.estimate.batching import cores, in_threads
from jaxtrack.estimate.native.compiling import LANES, entry_point, records, routine
from jaxtrack.estimate.native.elementary import log
from jaxtrack.estimate.native.filter import ENDS, describe, step_type
from jaxtrack.estimate.native.gather import Batch, gather, screen
from jaxtrack.estimate.native.search import Search, search
from jaxtrack.estimate.native.unroll import CURVE, FRAME, HIT, PADDING, folds, project, unroll
from jaxtrack.estimate.native.vectors import load, norm, plus, times
from jaxtrack.estimate.posterior import LARGEST_VARIANCE, THINNEST
from jaxtrack.estimate.search import EDGE
from jaxtrack.estimate.stored_traces import SOURCE_DIGEST
from jaxtrack.tracks.container import Tracks

_BATCH_HITS = 100_000


class Setup(NamedTuple):
    """A uniform detector.

    Attributes:
        errors: variances along x, y and z.
        scattering: the variance of the angle in 1 cm at 1 MeV/c.
        pitch: of a stack, or 0 for a bulk.
    """

    errors: tuple[float, ...]
    scattering: float
    pitch: float
    views: int
    paraxial: bool
    backward: bool


class Results(NamedTuple):
    """The last axis is the track. They hold where `done`.

    Attributes:
        direction, angle_variance: where the particle starts. The first is in the order of the hits.
    """

    momenta: np.ndarray
    chi2: np.ndarray
    length: np.ndarray
    direction: np.ndarray
    angle_variance: np.ndarray
    done: np.ndarray


class _Work(NamedTuple):
    hits: np.ndarray
    steps: np.ndarray
    curve: np.ndarray
    frames: np.ndarray
    ends: np.ndarray
    search: Search

    @classmethod
    def for_hits(cls, hits: int) -> "_Work":
        arrays = (hits, HIT), (hits, step_type(float)), (1, CURVE), (2, FRAME), (1, ENDS)
        return cls._make([*(records(*each) for each in arrays), Search.for_hits(hits)])


def fit_tracks(tracks: Tracks, wanted: np.ndarray, counts: np.ndarray, setup: Setup) -> Results:
    """Of the `wanted` tracks, which have `counts` steps, on all cores."""
    columns = (np.zeros((*shape, len(tracks))) for shape in ((3,), (), (), (3,), ()))
    results = Results._make([*columns, np.zeros(len(tracks), bool)])
    if not len(wanted):
        return results
    if counts.min() < counts.max():
        order = np.argsort(-counts, kind="stable")  # so that lanes are of like length
        wanted, counts = wanted[order], counts[order]
    values = np.ascontiguousarray(tracks.points, float).reshape(-1)
    values.flags.writeable = False  # or Numba would compile once more for such arrays
    starts, batches, first = tracks.offsets[wanted], SimpleQueue[Batch](), 0
    while first < len(wanted):
        some = slice(first, first + LANES * (_BATCH_HITS // (LANES * counts[first]) + 1))
        batches.put(Batch(values, wanted[some], starts[some], counts[some]))
        first = some.stop

    def drain(_: int) -> None:
        work = _Work.for_hits(counts[0] + PADDING + 1)
        with suppress(Empty):
            while True:
                _fit_all(batches.get_nowait(), setup, work, results)

    threads = min(cores(), batches.qsize())
    list(in_threads(drain, range(threads), threads))
    return results


def _compiled(digest: str) -> Any:
    """Numba's cache notices a change in this file only, or in what a function closes over."""

    @entry_point
    def fit_all(batch: Batch, setup: Setup, work: _Work, results: Results) -> str:
        errors, curve, found = setup.errors, work.curve[0], work.search.found[0]
        alike = setup.views == 1 or errors[0] == errors[1] == errors[2]
        for first in range(0, len(batch.tracks), LANES):
            work.curve.view(np.float64)[:] = 0.0
            longest = gather(batch, first, curve, work.hits)
            hits, steps = work.hits[: longest + 1 + PADDING], work.steps[: longest + 1]
            screen(hits, setup.pitch, curve, steps)
            if setup.paraxial:
                project(hits, errors, curve, work.frames, steps)
            else:
                unroll(hits, errors, setup.views, curve, work.frames, steps)
            _add_matter(setup.scattering, curve, steps, found)
            search(steps, setup.views, alike, curve.doubts, work.search)
            trials = work.search.trials[:1]
            for lane in range(LANES):
                trials[0].theta[lane] = found.theta[lane]
            describe(steps, trials, work.ends[0])
            _store(batch.tracks[first : first + LANES], setup, work, results)
        return digest

    return fit_all


_fit_all = _compiled(SOURCE_DIGEST)


@routine
def _add_matter(scattering: float, curve: Any, steps: Any, found: Any) -> None:
    """Fill in the weights, each track's length, and the limits of `Posterior`."""
    for i in range(1, len(steps)):
        step, before = steps[i], steps[i - 1]
        for lane in range(LANES):
            lever, real = curve.lever[lane], step.real[lane]
            path = lever * step.length[lane] + (1 - lever) * before.length[lane]
            step.weight[lane] = scattering * path
            curve.total[lane] += real * step.length[lane]
            curve.information[lane] += real / min(step.variance[0, lane], step.variance[1, lane])
    for lane in range(LANES):
        matter = scattering * curve.total[lane]
        low = log(matter / (LARGEST_VARIANCE * curve.count[lane])) / 2
        high = log(curve.information[lane] * matter * curve.total[lane] ** 2 / THINNEST**4) / 2
        found.first[lane], found.last[lane] = low, max(high, low + math.log(20))


@routine
def _store(tracks: Any, setup: Setup, work: _Work, results: Results) -> None:
    curve, ends, end = work.curve[0], work.ends[0], int(setup.backward)
    found, trial = work.search.found[0], work.search.trials[0]
    slope, bb = (ends.last_slope, ends.last_bb) if end else (ends.first_slope, ends.first_bb)
    frame = work.frames[end]
    for lane, track in enumerate(tracks):
        if curve.doubts[lane] or folds(curve, lane):
            continue
        for row, theta in enumerate((found.theta[lane], found.low[lane], found.high[lane])):
            p = 0.0 if theta < found.first[lane] + EDGE else math.exp(theta)
            results.momenta[row, track] = np.inf if theta > found.last[lane] - EDGE else p
        results.done[track], results.length[track] = True, curve.total[lane]
        results.chi2[track] = ends.chi2[0, lane] + ends.chi2[1, lane]
        way = load(frame.tangent, lane)
        way = plus(way, slope[0, lane] - frame.slope[0, lane], load(frame.u, lane))
        way = plus(way, slope[1, lane] - frame.slope[1, lane], load(frame.v, lane))
        for axis, component in enumerate(times(1 / norm(way), way)):
            results.direction[axis, track] = component
        # The scattering at an end hit lies outside the steps.
        step = work.steps[int(curve.count[lane]) if end else 1]
        outside = step.length[lane] * abs(end - curve.lever[lane])
        kick = trial.strength[lane] * setup.scattering * outside
        results.angle_variance[track] = (bb[0, lane] + bb[1, lane]) / 2 + kick
