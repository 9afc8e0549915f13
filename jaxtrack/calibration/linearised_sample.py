"""A sample of tracks on the devices, ready for the many passes that alignment makes over it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.calibration.linearised import Linearised, likelihood_at, linearise
from jaxtrack.calibration.sampling import usable_tracks
from jaxtrack.calibration.spectrum import best_spectrum
from jaxtrack.inference.setup import Options
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.blocks import Lanes
from jaxtrack.runtime.devices import on_devices
from jaxtrack.runtime.fates import fates_of_hits
from jaxtrack.runtime.running import Runner, Task, joined
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_AT_ONCE, _TRIALS = 12, 60  # momenta of the spectrum
_WILD = 0.005  # the share of tracks at either end that the spectrum need not reach
_LEAST_WEIGHT = 0.5  # a hit that has kept less lies in a bad stretch


class LinearisedBlock(NamedTuple):
    options: Options
    lanes: Lanes
    tracks: Linearised


class LinearisedSample:
    """The tracks that can be fitted, without their outliers if `judged`.

    Attributes:
        tracks: those tracks.
        strength: the mean scattering strength of each, from its fit.
    """

    def __init__(self, tracks: Tracks, settings: Settings, *, judged: bool = True) -> None:
        # Until the layers are roughly in place, all hits of one that is far off would be outliers.
        plain = get_model(settings.model).without_tails.name
        judging = settings if judged else replace(settings, model=plain)
        run = Runner(tracks, judging, isotropic=False)
        parts = run.of_each_task(lambda x: ((x.result, x.peak.log_p), x.workings))
        members = [lanes.tracks for _, lanes in run.tasks]
        result, log_p = joined([found for found, _ in parts], members)
        usable, fates = usable_tracks(result), fates_of_hits(run, [own for _, own in parts])
        self.tracks = tracks.keep_hits(fates.kept & (fates.weight > _LEAST_WEIGHT)).take(usable)
        self.degrees_of_freedom = float(result.ndf[usable].sum())
        found: Any = [x[..., usable] for x in (result.hypothesis, log_p, result.numbers.direction)]
        self.run = run = Runner(self.tracks, replace(settings, bunching=False), isotropic=False)

        def block(task: Task, device: Any) -> LinearisedBlock:
            options, lanes = replace(task.options, model=get_model(plain)), task.lanes
            hits = run.block(lanes).hits
            own = linearise(options, run.setup(device), hits, *map(lanes.of, found))
            return LinearisedBlock(options, lanes, own)

        self.blocks = list(on_devices(block, run.tasks, run.devices))
        self.strength = self._for_each_track(lambda block: block.tracks.strength)

    def map(self, work: Callable[[LinearisedBlock], Any]) -> Iterator[Any]:
        """`work(block)` for each block, on its device."""
        return on_devices(lambda x, _: jax.device_get(work(x)), self.blocks, self.run.devices)

    def expected_strength(self) -> np.ndarray:
        """Of each track, given its hits and the spectrum of all. A short track's own is wild."""
        own = np.log(self.strength)
        low, high = np.quantile(own, [_WILD, 1 - _WILD])
        # A track that scatters far more than the rest must not speak for all.
        common = np.linspace(low - 3, high + 2, _TRIALS)[:, None]
        trials = np.exp(common + np.maximum(own - high, 0))

        def curves(some: np.ndarray) -> np.ndarray:
            return self._for_each_track(
                lambda x: likelihood_at(x.options, x.tracks, x.lanes.of(some))
            )

        values = np.concatenate([curves(some) for some in np.split(trials, _TRIALS // _AT_ONCE)])
        posterior = best_spectrum(np.nan_to_num(values, nan=-1e9)).posterior
        return np.asarray((posterior * trials).sum(0))

    def _for_each_track(self, work: Callable[[LinearisedBlock], Any]) -> np.ndarray:
        members = [block.lanes.tracks for block in self.blocks]
        parts = [x[..., : len(own)] for own, x in zip(members, self.map(work), strict=True)]
        return np.asarray(joined(parts, members))
