"""Running the kernels over all tracks: first on their hits, then, for `moliere`, on their cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.estimate import kernels
from jaxtrack.estimate.batching import Block, blocks, padded_lengths, run_blocks
from jaxtrack.estimate.compiling import compile_aside
from jaxtrack.estimate.merged import CellRows, Merged, Pilot
from jaxtrack.estimate.screening import Screened, screen
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.status import Status
from jaxtrack.estimate.strays import spikes
from jaxtrack.estimate.team import Columns, Team, stacked
from jaxtrack.estimate.uniform import fit_uniform
from jaxtrack.tracks.bunches import Bunches

STRAY_ROUNDS = 4
_STRAGGLERS, _FEW_BLOCKS = (
    5,
    6,
)  # lanes that a search may leave for later, if there are blocks enough
_SHAPE_COST = 1e6  # padded hits that take about as long as compiling one more shape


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


class _Part(NamedTuple):
    """Of one block. `late` marks the lanes that the search gave up on."""

    columns: Columns
    folds: np.ndarray
    late: np.ndarray
    stray_rows: np.ndarray
    cells: CellRows | None


class Runner:
    """Takes tracks through the stages of a fit."""

    def __init__(self, settings: Settings, sample: Sequence[Bunches]) -> None:
        """It can then measure any part of `sample`."""
        first = sample[0].tracks
        self.settings, self.with_range = settings, settings.stops(first) is not None
        self.team = Team.of(settings, first.views)
        counts = np.concatenate([part.tracks.n_hits for part in sample])
        self.lengths = padded_lengths(counts, shape_cost=_SHAPE_COST)

    def measure(self, bunches: Bunches) -> Measured:
        result = self.measure_hits(bunches)
        if any(len(part.tracks) for part in result.cells):
            self._fit_cells(result)
        return result

    def measure_hits(self, bunches: Bunches) -> Measured:
        """Fit, leave out the strays that show, and fit those tracks again."""
        tracks = bunches.tracks
        result = Measured(np.zeros(len(tracks), int), np.zeros(len(tracks.points), bool))
        todo, which, rows = bunches, np.arange(len(tracks)), None
        for round_ in range(STRAY_ROUNDS):
            screened = screen(todo.tracks, self.settings, todo.count)
            result.status[which] = screened.status
            stray = self._fit_hits(screened, which, result, round_ == STRAY_ROUNDS - 1)
            if not len(stray):
                break
            stray = stray if rows is None else rows[stray]
            result.stray[stray] = True
            which = np.unique(np.searchsorted(tracks.offsets, stray, "right") - 1)
            todo, rows = bunches.subset(which, ~result.stray)
        if bunches.count is not None and result.columns:
            owner = np.repeat(np.arange(len(tracks)), tracks.n_hits)
            result.columns["chi2"] += np.bincount(owner, bunches.chi2 * ~result.stray, len(tracks))
        if bunches.count is not None:
            result.stray = np.repeat(result.stray, bunches.count)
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
        strays, folded = [np.empty(0, int)], [np.empty(0, int)]
        usable, platform = np.flatnonzero(waiting), self.team.recipe.platform
        for patient in (False, True):
            todo = list(blocks(usable, tracks.n_hits[usable], self.lengths, platform))
            stragglers = 0 if patient or len(todo) < _FEW_BLOCKS else _STRAGGLERS
            work = partial(self._fit_block, screened, np.int32(stragglers), last)
            late = [np.empty(0, int)]
            for block, part in zip(todo, run_blocks(work, todo, self.team.devices), strict=True):
                members = block.tracks[: block.used]
                result.store(which[members], part.columns)
                folded.append(members[part.folds[: block.used]])
                late.append(members[part.late[: block.used]])
                strays.append(part.stray_rows)
                if part.cells is not None:
                    result.cells.append(part.cells._replace(tracks=which[part.cells.tracks]))
            usable = np.concatenate(late)

        doubled = np.sort(np.concatenate(folded))
        result.status[which[doubled]] = Status.out_of_order
        if len(doubled) and not last:
            theirs = np.repeat(np.isin(np.arange(len(tracks)), doubled), tracks.n_hits)
            strays.append(np.flatnonzero(theirs)[spikes(tracks.take(doubled))])
        return np.concatenate(strays)

    def _fit_block(
        self, screened: Screened, stragglers: Any, last: bool, block: Block, device: Any
    ) -> _Part:
        recipe, (detector, hypotheses) = self.team.recipe, self.team.constants[device]
        hits, lanes = screened.hits(block), (np.int32(block.used), stragglers)
        if kernels.trace_hits.is_new(recipe, hits):
            shapes = jax.eval_shape(partial(recipe.trace, detector=detector), hits)[0]
            blank = jax.tree.map(lambda x: jax.device_put(np.ones(x.shape), device), shapes)
            compile_aside(partial(kernels.fit_hits, recipe, blank, hypotheses[0], *lanes))
        path, frames, folds, length = kernels.trace_hits(recipe, hits, detector)
        columns = stacked(kernels.fit_hits(recipe, path, each, *lanes) for each in hypotheses)
        columns |= _pointing(jax.device_get(frames), columns.pop("end_slopes"))
        columns["length"], folds = np.asarray(length), np.asarray(folds)
        unknown = np.isnan(columns.get("theta_interval", columns["theta"][:, None])).any((0, 1))
        late = (unknown | np.isnan(columns["theta"]).any(0)) & ~folds & (stragglers > 0)
        if self.with_range:
            # In a bulk the track is seen to its end. In a stack it ends before the next plane.
            overshoot = np.float64(not self.settings.detector.is_bulk)
            ranges = stacked(kernels.fit_range(recipe, path, h, overshoot) for h in hypotheses)
            columns |= {f"range_{name}": values for name, values in ranges.items()}
        if recipe.model != "moliere":
            return _Part(columns, folds, late, np.empty(0, int), None)

        # All hypotheses share the strays and the cells of the likeliest, so that they compare.
        best = np.argmax(columns["log_likelihood"], axis=0)
        stray, strength = (_chosen(columns.pop(name), best) for name in ("stray", "strength"))
        wanted = (np.arange(len(folds)) < block.used) & ~folds & ~late
        stray = stray & wanted & (not last)
        closes, sums, total = jax.device_get(kernels.merge_hits(recipe, path, strength))
        wanted &= ~stray.any(0)
        lane, hit = np.nonzero((closes & wanted).T)
        cells = CellRows(block.tracks[wanted], closes.sum(0)[wanted], sums[hit, :, lane])
        hit, lane = np.nonzero(stray)
        stray_rows = screened.tracks.offsets[block.tracks[lane]] + hit
        columns |= {"total": total, "pilot": columns["theta"]}
        return _Part(columns, folds, late, stray_rows, cells)

    def _fit_cells(self, result: Measured) -> None:
        merged = Merged(self.team, result.cells, result.columns["total"])
        guides = (result.columns[name][..., merged.tracks] for name in Pilot._fields)
        pilots = map(Pilot._make, zip(*guides, strict=True))
        fits = [merged.fit(n, pilot, may_stop=self.with_range) for n, pilot in enumerate(pilots)]
        result.store(merged.tracks, stacked(fits))


def _chosen(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    return values[0] if len(values) == 1 else np.choose(best, values)


def _pointing(frames: Any, slopes: np.ndarray) -> Columns:
    """(hypotheses, ends, 3, tracks) unit vectors, in the order of the hits."""
    tangent, axes = np.concatenate(frames.tangent, axis=1), np.stack(frames.axes, axis=1)
    direction = tangent + (axes * (slopes - frames.slope)[:, :, None]).sum(3)
    return {"end_directions": direction / np.linalg.norm(direction, axis=2, keepdims=True)}
