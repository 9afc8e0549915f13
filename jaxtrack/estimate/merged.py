"""The fit with tails, on tracks merged into cells.

Its likelihood is dear, so the host runs the search, and fills each block with only those pairs of
a track and a trial that are still wanted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.estimate import kernels
from jaxtrack.estimate.batching import Block, blocks, padded_lengths, run_blocks
from jaxtrack.estimate.compiling import compile_aside
from jaxtrack.estimate.search import Curve, Found, by_differences, highest_peak, with_interval
from jaxtrack.estimate.team import Columns, Team
from jaxtrack.tracks.container import offsets_of

_SHAPE_COST = 2e5  # padded cells that take about as long as compiling one more shape
_GRID_POINTS = 19
_FALL = 2.0  # of the log-posterior below its best value, where the grid is explored no further
_GRID_FOCUS = 0.4  # the grid's points are closest within this distance of the pilot's theta


class CellRows(NamedTuple):
    """The cells of some tracks, as `merge` summed them."""

    tracks: np.ndarray
    counts: np.ndarray
    rows: np.ndarray


class Merged:
    """`total` is (materials, all tracks). Other arrays have an entry for each of `self.tracks`."""

    def __init__(self, team: Team, parts: list[CellRows], total: np.ndarray) -> None:
        self.tracks, self.counts, self.rows = map(np.concatenate, zip(*parts, strict=True))
        self.team, self.total, self.offsets = team, total[:, self.tracks], offsets_of(self.counts)
        self.lengths = padded_lengths(self.counts, shape_cost=_SHAPE_COST)

    def fit(
        self, hypothesis: int, pilot: np.ndarray, limits: np.ndarray, *, may_stop: bool
    ) -> Columns:
        low, high = np.arcsinh((limits - pilot) / _GRID_FOCUS)
        grid = pilot + _GRID_FOCUS * np.sinh(np.linspace(low, high, _GRID_POINTS))
        curve = partial(self.log_posterior, hypothesis)
        values = _explore(curve, grid, np.abs(grid - pilot).argmin(0))
        with np.errstate(all="ignore"):  # a NaN fails its safeguard
            peak = highest_peak(by_differences(curve), grid, values, tolerance=0.06)
            found = with_interval(curve, peak, grid, values)
        if may_stop:
            found = found._replace(first_value=curve(grid[:1])[0])

        def finish(lanes: np.ndarray, *common: Any) -> Columns:
            own = Found(*(column[lanes] for column in found))
            return kernels.finish_cells(*common, own, limits[:, lanes])

        return self._run(finish, hypothesis, np.arange(len(self.tracks)))

    def log_posterior(self, hypothesis: int, theta: np.ndarray) -> np.ndarray:
        """At theta, (trials, tracks), wherever that is not NaN."""
        trial, track = np.nonzero(~np.isnan(theta))
        wanted, values = theta[trial, track], np.full(theta.shape, np.nan)

        def weigh(lanes: np.ndarray, *common: Any) -> Columns:
            if kernels.finish_cells.is_new(*common[:2]):
                blank = Found(*[wanted[lanes]] * len(Found._fields))
                compile_aside(partial(kernels.finish_cells, *common, blank, np.array(blank[:2])))
            return {"value": kernels.weigh_cells(*common, wanted[lanes])}

        if len(track):
            values[trial, track] = self._run(weigh, hypothesis, track)["value"]
        return values

    def _run(self, kernel: Callable[..., Columns], hypothesis: int, track: np.ndarray) -> Columns:
        """Call `kernel(lanes, recipe, cells, hypothesis)`, where lanes index `track`."""
        recipe, devices, constants = self.team

        def work(block: Block, device: Any) -> Columns:
            detector, hypotheses = constants[device]
            own = block._replace(tracks=track[block.tracks])
            rows = self.rows.take(own.rows(self.offsets), axis=0)
            counts, total = self.counts[own.tracks], self.total[:, own.tracks]
            cells = kernels.Cells(rows, counts, total, detector.correlation)
            columns = kernel(block.tracks, recipe, cells, hypotheses[hypothesis])
            return {name: np.asarray(values)[..., : block.used] for name, values in columns.items()}

        todo = list(
            blocks(np.arange(len(track)), self.counts[track], self.lengths, recipe.platform)
        )
        order = np.argsort(np.concatenate([block.tracks[: block.used] for block in todo]))
        parts = list(run_blocks(work, todo, devices))
        return {name: np.concatenate([p[name] for p in parts], -1)[..., order] for name in parts[0]}


def _explore(curve: Curve, grid: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The curve on the grid outward from `start`, until it has fallen. The rest counts as very low.

    Each point is dear, and the cells suit only momenta near the pilot's.
    """
    values = np.full(grid.shape, np.nan)
    wanted = np.abs(np.arange(len(grid))[:, None] - start) <= 1
    seen = np.zeros_like(wanted)
    while wanted.any():
        values[wanted] = curve(np.where(wanted, grid, np.nan))[wanted]
        seen |= wanted
        high = np.pad(values > np.fmax.reduce(values) - _FALL, ((1, 1), (0, 0)))
        wanted = (high[:-2] | high[2:]) & ~seen
    return np.where(seen, values, -1e30)
