"""Running the kernels over all tracks: first on their hits, then, for `moliere`, on their cells."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtrack.estimate import kernels
from jaxtrack.estimate.batching import Block, blocks, padded_lengths, run_blocks
from jaxtrack.estimate.compiling import compile_aside
from jaxtrack.estimate.merged import CellRows, Merged
from jaxtrack.estimate.screening import Screened, screen
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.status import Status
from jaxtrack.estimate.strays import spikes
from jaxtrack.estimate.team import Columns, Team, stacked
from jaxtrack.estimate.uniform import fit_uniform
from jaxtrack.tracks.container import Tracks

STRAY_ROUNDS = 4
_SHAPE_COST = 4e6  # padded hits that take about as long as compiling one more shape


@dataclass
class Measured:
    """All that the kernels found.

    Attributes:
        columns: arrays whose last axis is the track. Those that depend on the hypothesis have
            that as their first axis.
        stray: which hits were left out.
    """

    status: np.ndarray
    stray: np.ndarray
    columns: Columns = field(default_factory=dict)
    cells: list[CellRows] = field(default_factory=list)

    def store(self, tracks: np.ndarray, columns: Columns) -> None:
        for name, values in columns.items():
            if name not in self.columns:
                self.columns[name] = np.full((*values.shape[:-1], len(self.status)), np.nan)
            self.columns[name][..., tracks] = values[..., : len(tracks)]


class Runner:
    """Takes tracks through the stages of a fit."""

    def __init__(self, settings: Settings, sample: Tracks) -> None:
        """It can then measure any tracks of `sample`, also with fewer hits."""
        self.settings, self.with_range = settings, settings.stops(sample) is not None
        self.team = Team.of(settings, sample.views)
        self.lengths = padded_lengths(sample.n_hits, shape_cost=_SHAPE_COST)

    def measure(self, tracks: Tracks) -> Measured:
        result = self.measure_hits(tracks)
        if any(len(part.tracks) for part in result.cells):
            self._fit_cells(result)
        return result

    def measure_hits(self, tracks: Tracks) -> Measured:
        """Fit, leave out the strays that show, and fit those tracks again."""
        result = Measured(np.zeros(len(tracks), int), np.zeros(len(tracks.points), bool))
        which, rows = np.arange(len(tracks)), None
        for round_ in range(STRAY_ROUNDS):
            screened = screen(tracks, self.settings)
            result.status[which] = screened.status
            stray = self._fit_hits(screened, which, result, round_ == STRAY_ROUNDS - 1)
            if not len(stray):
                break
            rows = np.arange(len(tracks.points)) if rows is None else rows
            result.stray[rows[stray]] = True
            again = np.unique(np.searchsorted(tracks.offsets, stray, "right") - 1)
            rows = rows[np.repeat(np.isin(np.arange(len(tracks)), again), tracks.n_hits)]
            tracks, which = tracks.take(again).keep_hits(~result.stray[rows]), which[again]
            rows = rows[~result.stray[rows]]
        return result

    def _fit_hits(
        self,
        screened: Screened,
        which: np.ndarray,
        result: Measured,
        last: bool,
    ) -> np.ndarray:
        """Store the results of the tracks `which`, and return the rows of new strays."""
        tracks = screened.tracks
        waiting = screened.status == Status.ok
        for done, columns in fit_uniform(screened, self.settings):
            result.store(which[done], columns)
            waiting[done] = False
        usable = np.flatnonzero(waiting)
        todo = list(blocks(usable, tracks.n_hits[usable], self.lengths, self.team.recipe.platform))

        def work(block: Block, device: Any) -> Any:
            return self._fit_block(screened, block, device, last)

        strays, folded = [np.empty(0, int)], [np.empty(0, int)]
        outputs = run_blocks(work, todo, self.team.devices)
        for block, (columns, folds, stray, cells) in zip(todo, outputs, strict=True):
            members = block.tracks[: block.used]
            result.store(which[members], columns)
            folded.append(members[folds[: block.used]])
            strays.append(stray)
            if cells is not None:
                result.cells.append(cells._replace(tracks=which[cells.tracks]))

        doubled = np.sort(np.concatenate(folded))
        result.status[which[doubled]] = Status.out_of_order
        if len(doubled) and not last:
            theirs = np.repeat(np.isin(np.arange(len(tracks)), doubled), tracks.n_hits)
            strays.append(np.flatnonzero(theirs)[spikes(tracks.take(doubled))])
        return np.concatenate(strays)

    def _fit_block(self, screened: Screened, block: Block, device: Any, last: bool) -> Any:
        recipe, (detector, hypotheses) = self.team.recipe, self.team.constants[device]
        hits = screened.hits(block)
        if kernels.trace_hits.is_new(recipe, hits):
            shapes = jax.eval_shape(partial(recipe.trace, detector=detector), hits)[0]
            blank = jax.tree.map(lambda x: jax.device_put(np.ones(x.shape), device), shapes)
            compile_aside(partial(kernels.fit_hits, recipe, blank, hypotheses[0]))
        path, frames, folds, length = kernels.trace_hits(recipe, hits, detector)
        columns = stacked(kernels.fit_hits(recipe, path, each) for each in hypotheses)
        columns |= _pointing(jax.device_get(frames), columns.pop("end_slopes"))
        columns["length"], folds = np.asarray(length), np.asarray(folds)
        if self.with_range:
            # In a bulk the track is seen to its end. In a stack it ends before the next plane.
            overshoot = np.float64(not self.settings.detector.is_bulk)
            ranges = stacked(kernels.fit_range(recipe, path, h, overshoot) for h in hypotheses)
            columns |= {f"range_{name}": values for name, values in ranges.items()}
        if recipe.model != "moliere":
            return columns, folds, np.empty(0, int), None

        # All hypotheses share the strays and the cells of the likeliest, so that they compare.
        best = np.argmax(columns["log_likelihood"], axis=0)
        stray, strength = (_chosen(columns.pop(name), best) for name in ("stray", "strength"))
        wanted = (np.arange(len(folds)) < block.used) & ~folds
        stray = stray & wanted & (not last)
        closes, sums, total = jax.device_get(kernels.merge_hits(recipe, path, strength))
        wanted &= ~stray.any(0)
        lane, hit = np.nonzero((closes & wanted).T)
        cells = CellRows(block.tracks[wanted], closes.sum(0)[wanted], sums[hit, :, lane])
        hit, lane = np.nonzero(stray)
        stray_rows = screened.tracks.offsets[block.tracks[lane]] + hit
        return columns | {"total": total, "pilot": columns["theta"]}, folds, stray_rows, cells

    def _fit_cells(self, result: Measured) -> None:
        merged = Merged(self.team, result.cells, result.columns["total"])
        pilots, limits = (result.columns[name][..., merged.tracks] for name in ("pilot", "limits"))
        guides = enumerate(zip(pilots, limits, strict=True))
        fits = [merged.fit(n, *guide, may_stop=self.with_range) for n, guide in guides]
        result.store(merged.tracks, stacked(fits))


def _chosen(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    return values[0] if len(values) == 1 else np.choose(best, values)


def _pointing(frames: Any, slopes: np.ndarray) -> Columns:
    """(hypotheses, ends, 3, tracks) unit vectors, in the order of the hits."""
    tangent, axes = np.concatenate(frames.tangent, axis=1), np.stack(frames.axes, axis=1)
    direction = tangent + (axes * (slopes - frames.slope)[:, :, None]).sum(3)
    return {"end_directions": direction / np.linalg.norm(direction, axis=2, keepdims=True)}
