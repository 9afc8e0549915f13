"""What a fit made of each single hit, from what it says of its points."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrack.inference.estimator import Workings
from jaxtrack.measurements.bunches import MARKS
from jaxtrack.runtime.running import Runner
from jaxtrack.tracks.container import rows_in

_OFF_CELL = 0.01  # the weight that is shown for the hits of a cell that lies off its track


class Fates(NamedTuple):
    """Flat arrays with an entry for each cleaned hit.

    Attributes:
        weight: the share of its weight that it kept, beside the other hits of its track.
        factor: its track's own factor on the stated variance.
        after_break: whether it is the first of a point that follows a break.
    """

    kept: np.ndarray
    weight: np.ndarray
    factor: np.ndarray
    after_break: np.ndarray


def fates_of_hits(run: Runner, workings: list[Workings]) -> Fates:
    """From the `workings` of each of the runner's tasks."""
    size, offsets = len(run.tracks.points), run.tracks.offsets
    fates = Fates(np.zeros(size, bool), np.ones(size), np.ones(size), np.zeros(size, bool))
    for (_, lanes), own in zip(run.tasks, workings, strict=True):
        rows = rows_in(offsets, lanes.tracks)
        if own.joined is not None:
            first, end = (
                offsets[lanes.tracks] + own.joined[0],
                offsets[lanes.tracks + 1] - own.joined[1],
            )
            counts = np.diff(offsets)[lanes.tracks]
            rows = rows[(rows >= first.repeat(counts)) & (rows < end.repeat(counts))]
        for column, values in zip(fates, _in_block(own), strict=True):
            column[rows] = values
    return fates


def _in_block(workings: Any) -> Fates:
    kept, members, faults, cells, _ = workings
    rank = np.maximum(kept.cumsum(0) - 1, 0)
    faults = faults or (kept & False,) * 2
    outliers, breaks = (kept & np.take_along_axis(x, rank, 0) for x in faults)
    sizes, weight, factor, marks = members.astype(int), np.ones(kept.shape), 1.0, 0
    if cells is None:
        kept = kept & ~outliers
    else:
        sizes, marks, factor = np.diff(cells.edges, axis=0), cells.marks, cells.scatter.factor
        cell, place = np.divmod(np.arange(len(sizes))[:, None], cells.per_cell)
        each = kept & ~(outliers & (members == 1)), outliers, breaks
        kept, outliers, breaks = (np.take_along_axis(x, cell.clip(max=len(x) - 1), 0) for x in each)
        weight, breaks = cells.weights * np.where(outliers, _OFF_CELL, 1), breaks & (place == 0)

    def of_hits(values: Any) -> np.ndarray:
        return np.broadcast_to(values, sizes.shape).T.ravel().repeat(sizes.T.ravel())

    starts = (sizes.T.cumsum() - sizes.T.ravel()).reshape(sizes.T.shape).T
    within = np.arange(sizes.sum()) - of_hits(starts)
    stray = of_hits(marks) >> (within >> of_hits(np.frexp((sizes - 1) // MARKS)[1])) & 1
    kept, after_break = of_hits(kept) & (stray == 0), of_hits(breaks) & (within == 0)
    return Fates(kept, of_hits(weight), of_hits(factor), after_break)
