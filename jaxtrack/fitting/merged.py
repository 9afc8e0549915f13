"""The fit with tails, on tracks merged into cells.

Its likelihood is dear, so the host runs the search, and fills each block with only those pairs of
a track and a trial that are still wanted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.fitting import kernels
from jaxtrack.fitting.frugal_search import frugal_search
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.team import Team
from jaxtrack.inference.search import Found
from jaxtrack.runtime.blocks import Block, blocks, padded_lengths, run_blocks
from jaxtrack.runtime.kernel import CPU_LANES, compile_aside
from jaxtrack.tracks.container import offsets_of

_SHAPE_COST = 3e5  # padded cells that take about as long as compiling one more shape
_TRIALS = 5  # of one track in one lane


class Pilot(NamedTuple):
    """The Gaussian fit's theta, its curvature there, and the (2, tracks) limits of its search."""

    pilot: np.ndarray
    curvature: np.ndarray
    limits: np.ndarray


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
        compiled = kernels.weigh_cells.lengths(team.recipe)
        self.lengths = padded_lengths(self.counts, shape_cost=_SHAPE_COST, compiled=compiled)

    def fit(self, hypothesis: int, pilot: Pilot, *, may_stop: bool) -> Columns:
        curve = partial(self.log_posterior, hypothesis)
        found = frugal_search(curve, *pilot)
        if may_stop:
            found = found._replace(first_value=curve(pilot.limits[:1])[0])

        def finish(lanes: np.ndarray, *common: Any) -> Columns:
            own = Found(*(column[lanes] for column in found))
            return kernels.finish_cells(*common, own, pilot.limits[:, lanes])

        return self._run(finish, hypothesis, np.arange(len(self.tracks)))

    def log_posterior(self, hypothesis: int, theta: np.ndarray) -> np.ndarray:
        """At theta, (trials, tracks), wherever that is not NaN."""
        values = np.full(theta.shape, np.nan)
        track, trial = np.nonzero(~np.isnan(theta.T))
        if not len(track):
            return values
        depth = min(len(track) // CPU_LANES + 1, _TRIALS)  # a few trials are spread over the lanes
        slot = (np.arange(len(track)) - np.searchsorted(track, track)) % depth
        lane = np.cumsum(slot == 0) - 1
        packed = np.full((_TRIALS, lane[-1] + 1), np.nan)
        packed[slot, lane] = theta[trial, track]

        def weigh(lanes: np.ndarray, *common: Any) -> Columns:
            if kernels.finish_cells.is_new(*common[:2]):
                blank = Found(*[packed[0, lanes]] * len(Found._fields))
                compile_aside(partial(kernels.finish_cells, *common, blank, np.array(blank[:2])))
            return {"value": kernels.weigh_cells(*common, packed[:, lanes])}

        values[trial, track] = self._run(weigh, hypothesis, track[slot == 0])["value"][slot, lane]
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

        lanes, counts = np.arange(len(track)), self.counts[track]
        todo = list(blocks(lanes, counts, self.lengths, recipe.platform, dear=True))
        order = np.argsort(np.concatenate([block.tracks[: block.used] for block in todo]))
        parts = list(run_blocks(work, todo, devices))
        return {name: np.concatenate([p[name] for p in parts], -1)[..., order] for name in parts[0]}
