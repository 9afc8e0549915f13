"""Running the kernels over all tracks: first on their hits, then, for `moliere`, on their cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.fitting import kernels
from jaxtrack.fitting.merged import CellRows, Merged, Pilot
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.screening import Screened, screen
from jaxtrack.fitting.settings import Settings
from jaxtrack.fitting.team import Team, stacked
from jaxtrack.inference.outliers import spikes
from jaxtrack.inference.status import Status
from jaxtrack.runtime.blocks import Block, blocks, padded_lengths, run_blocks
from jaxtrack.tracks.bunches import Bunches

STRAY_ROUNDS = 4
_BY_HIT = ("stray", "closes", "sums")  # of the pilot's columns
_STRAGGLERS, _FEW_BLOCKS = (
    5,
    6,
)  # lanes that a search may leave for later, if there are blocks enough
_SHAPE_COST = 5e5  # padded hits that repay one more shape, over the parts of a long run


@dataclass
class Measured:
    """All that the kernels found.

    Attributes:
        columns: arrays whose last axis is the track, and whose first is the hypothesis.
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
            self.columns[name][..., tracks] = values


class _Part(NamedTuple):
    """Of one block. `late` marks the lanes that the search gave up on."""

    columns: Columns
    folds: np.ndarray
    late: np.ndarray
    stray_rows: np.ndarray
    cells: list[CellRows]


class Runner:
    """Takes tracks through the stages of a fit."""

    def __init__(self, settings: Settings, sample: Sequence[Bunches]) -> None:
        """It can then measure any part of `sample`."""
        first = sample[0].tracks
        self.settings, self.with_range = settings, settings.stops(first) is not None
        self.team = Team.of(settings, first.views)
        counts = np.concatenate([part.tracks.n_hits for part in sample])
        compiled = kernels.fit_hits.lengths(self.team.recipe)
        self.lengths = padded_lengths(counts, shape_cost=_SHAPE_COST, compiled=compiled)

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
            screened = screen(todo.tracks, self.settings, todo.counts)
            result.status[which] = screened.status
            stray = self._fit_hits(screened, which, result, round_ == STRAY_ROUNDS - 1)
            if not len(stray):
                break
            stray = stray if rows is None else rows[stray]
            result.stray[stray] = True
            which = np.unique(np.searchsorted(tracks.offsets, stray, "right") - 1)
            todo, rows = bunches.subset(which, ~result.stray)
        if bunches.counts is not None and result.columns:
            owner = np.repeat(np.arange(len(tracks)), tracks.n_hits)
            result.columns["chi2"] += np.bincount(owner, bunches.chi2 * ~result.stray, len(tracks))
        if bunches.counts is not None:
            result.stray = np.repeat(result.stray, bunches.counts)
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
        strays, folded = [np.empty(0, int)], [np.empty(0, int)]
        usable, platform = np.flatnonzero(screened.status == Status.ok), self.team.recipe.platform
        for patient in (False, True):
            todo = list(blocks(usable, tracks.n_hits[usable], self.lengths, platform))
            stragglers = 0 if patient or len(todo) < _FEW_BLOCKS else _STRAGGLERS
            work = partial(self._fit_block, screened, np.int32(stragglers), last)
            late = [np.empty(0, int)]
            for block, part in zip(todo, run_blocks(work, todo, self.team.devices), strict=True):
                members = block.tracks[: block.used]
                result.store(which[members], part.columns)
                folded.append(members[part.folds])
                late.append(members[part.late])
                strays.append(part.stray_rows)
                result.cells += [own._replace(tracks=which[own.tracks]) for own in part.cells]
            usable = np.concatenate(late)

        doubled = np.concatenate(folded)
        result.status[which[doubled]] = Status.out_of_order
        if not last:
            strays.append(spikes(tracks, screened.counts, doubled))
        return np.concatenate(strays)

    def _fit_block(
        self, screened: Screened, stragglers: Any, last: bool, block: Block, device: Any
    ) -> _Part:
        recipe, (detector, hypotheses) = self.team.recipe, self.team.constants[device]
        hits, lanes = screened.hits(block), (np.int32(block.used), stragglers)
        each = [kernels.fit_hits(recipe, hits, detector, one, *lanes) for one in hypotheses]
        if self.with_range:
            for fit, one in zip(each, hypotheses, strict=True):
                found = kernels.fit_range(recipe, hits, detector, one)
                fit |= {f"range_{name}": values for name, values in found.items()}
        by_hit = [{name: np.asarray(fit.pop(name, ())) for name in _BY_HIT} for fit in each]
        columns = {name: values[..., : block.used] for name, values in stacked(each).items()}
        folds = columns.pop("folds")[0]
        late = columns.pop("late").any(0) & ~folds
        if recipe.model != "moliere":
            return _Part(columns, folds, late, np.empty(0, int), [])

        # All hypotheses share the strays and the cells of the likeliest, so that they compare.
        best, strays, cells = np.argmax(columns["log_likelihood"], axis=0), [], []
        for number, own in enumerate(by_hit):
            wanted = np.flatnonzero((best == number) & ~folds & ~late)
            hit, lane = np.nonzero(own["stray"][:, wanted] & (not last))
            strays.append(screened.tracks.offsets[block.tracks[wanted[lane]]] + hit)
            wanted = np.delete(wanted, lane)
            closes = own["closes"].T[wanted]
            lane, hit = np.nonzero(closes)
            rows = own["sums"][hit, :, wanted[lane]]
            cells.append(CellRows(block.tracks[wanted], closes.sum(1), rows))
        return _Part(columns, folds, late, np.concatenate(strays), cells)

    def _fit_cells(self, result: Measured) -> None:
        merged = Merged(self.team, result.cells, result.columns["total"][0])
        guides = (result.columns[name][..., merged.tracks] for name in Pilot._fields)
        pilots = map(Pilot._make, zip(*guides, strict=True))
        fits = [merged.fit(n, pilot, may_stop=self.with_range) for n, pilot in enumerate(pilots)]
        result.store(merged.tracks, stacked(fits))
