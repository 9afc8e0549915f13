"""The two halves of a track measure its momentum apart. How far they differ needs no truth."""

from dataclasses import replace

import jax
import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.runtime.running import Runner

_FARTHEST = 0.9  # the quantile at which differences are clipped


def disagreement(run: Runner, detector: Detector) -> float:
    """The mean size of ln(p1 / p2) among the runner's tracks in a bulk.

    The momentum of the half that comes later is carried back to the track's start by range.
    """
    tracks, options = run.tracks, run.options
    middles = tracks.offsets[:-1] + tracks.n_hits // 2
    offsets = np.append(np.column_stack([tracks.offsets[:-1], middles]).ravel(), tracks.offsets[-1])
    stops = None if tracks.stops is None else np.zeros(2 * len(tracks), bool)
    halves = replace(tracks, offsets=offsets, keys={}, p_true=None, stops=stops)
    same = {name: getattr(options, name) for name in ("bunching", "correlated", "isotropic")}
    result = Runner(halves, run.settings, **same).run(lambda found: found.result, detector)
    p, length = (x.reshape(-1, 2).T for x in (result.numbers.momentum.p, result.numbers.length))
    backward = np.array([way for _, way in run.settings.hypotheses])[result.hypothesis[::2]]
    early, late = np.where(backward, p[::-1], p)
    crossed = np.where(backward, length[1], length[0]) * detector.density_scale
    particle, radiation = run.settings.particles[0], run.settings.radiation
    (table,) = options.model.range_tables(options.materials, particle, radiation)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        carried = jax.jit(lambda p, path: table.momentum(table.range(p) + path))(late, crossed)
        ratio = np.log(early / np.where(np.isfinite(late), carried, late))
        if np.isfinite(ratio).sum() < len(ratio) * _FARTHEST / 2:
            return np.inf
        apart = np.abs(ratio)
    return float(np.fmin(apart, np.quantile(apart[np.isfinite(apart)], _FARTHEST)).mean())
