"""A sample of tracks on the devices, ready for the many passes that calibration makes over it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.calibration.linearised import Errors, Linearised, likelihood_with_errors, linearise
from jaxtrack.calibration.sampling import blocks_by_hypothesis, good_hits, usable_tracks
from jaxtrack.calibration.spectrum import best_spectrum
from jaxtrack.errors import InputError
from jaxtrack.inference.curves import Curves, nodes_between
from jaxtrack.inference.pilot import fit_pilot
from jaxtrack.inference.preparation import prepare
from jaxtrack.inference.status import ADVICE, WORDS, Status
from jaxtrack.runtime.blocks import Lanes, padded_lengths
from jaxtrack.runtime.devices import on_devices
from jaxtrack.runtime.estimating import block_of, for_each_hit, runner_for
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_NODES, _TRIALS = 12, 60  # momenta: of one track's curve, and of the spectrum
_DROP, _MARGIN = 15.0, 0.5  # a curve is kept down to this fall of ln L, and so much further in ln p
_WILD = 0.005  # the share of tracks at either end that the spectrum need not reach
_SHAPE_COST = 1e5  # padded rows


class LinearisedBlock(NamedTuple):
    lanes: Lanes
    tracks: Linearised


class LinearisedSample:
    """The tracks that can be fitted, without their outliers if `judged`.

    Attributes:
        tracks: those tracks.
        strength, direction: of each from the pilot fit, the second as (3, tracks).
    """

    def __init__(self, tracks: Tracks, settings: Settings, *, judged: bool = True) -> None:
        self.detector = settings.detector
        self.run = run = runner_for(tracks, settings, isotropic=False)
        prepared = run.once(prepare, block_of(tracks, settings).hits)
        arguments = fit_pilot, prepared.selection, prepared.hits, prepared.status
        pilot: Any = run.repeat(*arguments) if judged else run.once(*arguments)[0]
        usable = usable_tracks(pilot)
        if not len(usable):
            word = WORDS[np.bincount(pilot.status, minlength=1).argmax() or Status.failed]
            raise InputError(f"No track can be fitted, and most are {word}. {ADVICE[word]}")
        good = good_hits(for_each_hit(prepared, pilot.selection.points))
        self.tracks = tracks.keep_hits(good).take(usable)
        choice = pilot.likeliest[usable]
        log_p = pilot.log_p[choice, usable]
        self.direction = pilot.trajectory.end_directions[0][:, usable]
        self.degrees_of_freedom = float(pilot.trajectory.ndf[usable].sum())

        counts, hits = self.tracks.n_hits, block_of(self.tracks, settings).hits
        longest = -(-counts.max() // 8) * 8
        lengths = padded_lengths(counts, shape_cost=_SHAPE_COST) if longest > 64 else [longest]
        self.options = replace(run.options, bunching=False)
        tasks = blocks_by_hypothesis(choice, counts, np.asarray(lengths), run.devices[0].platform)

        def block(task: Any, device: Any) -> LinearisedBlock:
            lanes, number = task
            found = number, log_p[lanes.tracks], self.direction[:, lanes.tracks]
            raw = hits.block(lanes)  # type: ignore[attr-defined]
            return LinearisedBlock(lanes, linearise(self.options, run.setups[device], raw, *found))

        self.blocks = list(on_devices(block, tasks, run.devices))
        self.strength = self.for_each_track(lambda block, _: block.tracks.strength)

    def map(self, work: Callable[[LinearisedBlock, Any], Any]) -> Iterator[Any]:
        """`work(block, the setup on its device)` for each block."""

        def on_device(block: LinearisedBlock, device: Any) -> Any:
            return jax.device_get(work(block, self.run.setups[device]))

        return on_devices(on_device, self.blocks, self.run.devices)

    def for_each_track(self, work: Callable[[LinearisedBlock, Any], Any]) -> np.ndarray:
        """The same, joined into one array whose last axis is the track."""
        parts = zip(self.blocks, self.map(work), strict=True)
        values = np.concatenate([x[..., : block.lanes.used] for block, x in parts], axis=-1)
        places = np.concatenate([lanes.tracks[: lanes.used] for lanes, _ in self.blocks])
        return values[..., np.argsort(places)]


class Marginal:
    """The likelihood of a stack's errors, with every track's momentum integrated out.

    Here ln p stands for minus half the log of a track's mean scattering strength.
    """

    def __init__(self, sample: LinearisedSample) -> None:
        self.sample, own = sample, -np.log(sample.strength) / 2
        low, high = np.quantile(own, [_WILD, 1 - _WILD])
        self.trials = np.linspace(low - 2 * _MARGIN, high + 3 * _MARGIN, _TRIALS)[:, None]
        self._offset = np.minimum(own - low, 0)  # a wild track must not speak for all
        self._weights: np.ndarray | None = None

    def at(self, errors: Errors) -> float:
        """ln L, from every trial momentum. The other methods then serve for errors near these."""
        parts = np.split(self.trials + 0 * self._offset, _TRIALS // _NODES)
        curves = np.concatenate([self._at(errors, part) for part in parts])
        near = np.where(curves >= curves.max(0) - _DROP, self.trials, np.nan)
        self._low = np.nanmin(near, axis=0) - _MARGIN
        self._high = np.nanmax(near, axis=0) + _MARGIN
        height, self._weights, self._posterior = best_spectrum(curves)
        return height

    def near(self, errors: Errors) -> float:
        """The same from a few momenta around each track's peak, which is several times faster."""
        return best_spectrum(self.curves(errors), self._weights).log_likelihood

    def curves(self, errors: Errors) -> np.ndarray:
        """(trials, tracks) ln L."""
        values = self._at(errors, nodes_between(self._low, self._high, _NODES))
        return Curves.through(self._low, self._high, values)(self.trials)

    def expected_strength(self, errors: Errors) -> np.ndarray:
        """Of each track, given its own hits and the spectrum of all."""
        self.at(errors)
        return np.exp(-2 * self._offset) * (self._posterior * np.exp(-2 * self.trials)).sum(0)

    def _at(self, errors: Errors, log_p: np.ndarray) -> np.ndarray:
        strength = np.exp(-2 * (log_p + self._offset))

        def of_block(block: LinearisedBlock, setup: Any) -> Any:
            own = strength[:, block.lanes.tracks]
            return likelihood_with_errors(self.sample.options, setup, block.tracks, errors, own)

        return np.nan_to_num(self.sample.for_each_track(of_block), nan=-1e9)
