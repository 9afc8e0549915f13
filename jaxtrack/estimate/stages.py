"""Running the kernels over all tracks: first on their hits, then, for `moliere`, on their cells."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.estimate import kernels
from jaxtrack.estimate.batching import Block, blocks, find_devices, padded_lengths, run_blocks
from jaxtrack.estimate.screening import Screened, screen
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.status import Status
from jaxtrack.estimate.strays import spikes
from jaxtrack.tracks.container import Tracks, offsets_of

STRAY_ROUNDS = 4
# Padded hits, and padded cells, that take about as long as compiling one more shape.
_HIT_SHAPE_COST, _CELL_SHAPE_COST = 2e6, 1e5

Columns = dict[str, np.ndarray]


class CellRows(NamedTuple):
    tracks: np.ndarray
    counts: np.ndarray
    rows: np.ndarray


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
    """The kernels of one fit, with their constants on each device."""

    def __init__(self, settings: Settings, views: int, *, with_range: bool = False) -> None:
        self.settings, self.with_range = settings, with_range
        self.recipe, self.devices = settings.recipe(views), find_devices(settings.device)
        with jax.enable_x64(True):
            constants = settings.detector, settings.hypotheses()
            self.constants = {device: jax.device_put(constants, device) for device in self.devices}

    def measure(self, tracks: Tracks) -> Measured:
        """Fit, leave out the strays that show, and fit those tracks again."""
        result = Measured(np.zeros(len(tracks), int), np.zeros(len(tracks.points), bool))
        lengths = padded_lengths(tracks.n_hits, shape_cost=_HIT_SHAPE_COST)
        which, rows = np.arange(len(tracks)), None
        for round_ in range(STRAY_ROUNDS):
            screened = screen(tracks, self.settings.detector)
            result.status[which] = screened.status
            stray = self._fit_hits(screened, lengths, which, result, round_ == STRAY_ROUNDS - 1)
            if not len(stray):
                break
            rows = np.arange(len(tracks.points)) if rows is None else rows
            result.stray[rows[stray]] = True
            again = np.unique(np.searchsorted(tracks.offsets, stray, "right") - 1)
            rows = rows[np.repeat(np.isin(np.arange(len(tracks)), again), tracks.n_hits)]
            tracks, which = tracks.take(again).keep_hits(~result.stray[rows]), which[again]
            rows = rows[~result.stray[rows]]
        if result.cells:
            self._fit_cells(result)
        return result

    def _fit_hits(
        self,
        screened: Screened,
        lengths: np.ndarray,
        which: np.ndarray,
        result: Measured,
        last: bool,
    ) -> np.ndarray:
        """Store the results of the tracks `which`, and return the rows of new strays."""
        tracks = screened.tracks
        usable = np.flatnonzero(screened.status == Status.ok)
        todo = list(blocks(usable, tracks.n_hits[usable], lengths, self.recipe.platform))

        def work(block: Block, device: Any) -> Any:
            return self._fit_block(screened, block, device, last)

        strays, folded = [np.empty(0, int)], [np.empty(0, int)]
        outputs = run_blocks(work, todo, self.devices)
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
        recipe, (detector, hypotheses) = self.recipe, self.constants[device]
        path, frames, folds, length = kernels.trace_hits(recipe, screened.hits(block), detector)
        columns = _stacked(kernels.fit_hits(recipe, path, each) for each in hypotheses)
        columns |= _pointing(jax.device_get(frames), columns.pop("end_slopes"))
        columns["length"], folds = np.asarray(length), np.asarray(folds)
        if self.with_range:
            # In a bulk the track is seen to its end. In a stack it ends before the next plane.
            overshoot = np.float64(not self.settings.detector.is_bulk)
            ranges = _stacked(kernels.fit_range(recipe, path, h, overshoot) for h in hypotheses)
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
        tracks, counts, rows = (np.concatenate(part) for part in zip(*result.cells, strict=True))
        result.cells = [CellRows(tracks, counts, rows)]
        offsets, lengths = offsets_of(counts), padded_lengths(counts, shape_cost=_CELL_SHAPE_COST)
        todo = list(blocks(np.arange(len(tracks)), counts, lengths, self.recipe.platform))

        def work(block: Block, device: Any) -> Columns:
            detector, hypotheses = self.constants[device]
            members = tracks[block.tracks]
            total, pilots = (result.columns[name][:, members] for name in ("total", "pilot"))
            padded = rows.take(block.rows(offsets), axis=0)
            cells = kernels.Cells(padded, counts[block.tracks], total, detector.correlation)
            trials = zip(hypotheses, pilots, strict=True)
            return _stacked(kernels.fit_cells(self.recipe, cells, *trial) for trial in trials)

        for block, columns in zip(todo, run_blocks(work, todo, self.devices), strict=True):
            result.store(tracks[block.tracks[: block.used]], columns)


def _stacked(results: Iterable[dict[str, Any]]) -> Columns:
    each = list(results)
    return {name: np.stack([np.asarray(one[name]) for one in each]) for name in each[0]}


def _chosen(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    return values[0] if len(values) == 1 else np.choose(best, values)


def _pointing(frames: Any, slopes: np.ndarray) -> Columns:
    """(hypotheses, ends, 3, tracks) unit vectors, in the order of the hits."""
    tangent, axes = np.concatenate(frames.tangent, axis=1), np.stack(frames.axes, axis=1)
    direction = tangent + (axes * (slopes - frames.slope)[:, :, None]).sum(3)
    return {"end_directions": direction / np.linalg.norm(direction, axis=2, keepdims=True)}
