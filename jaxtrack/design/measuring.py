"""A detector's performance as measured: by simulating, and fitting as `jaxtrack.fit` does.

Each field of the `Performance` is an array: the measured value, and then those of a bootstrap.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtrack.design.performance import Performance, vertex_layers
from jaxtrack.design.result import Candidate
from jaxtrack.design.spec import Spec
from jaxtrack.detector.converters import conversions, useful_slabs
from jaxtrack.detector.geometry import Detector
from jaxtrack.fitting.fit import fit_columns
from jaxtrack.fitting.pairs import pair_columns
from jaxtrack.runtime.settings import Settings
from jaxtrack.simulation.run import Simulation
from jaxtrack.theory.quantiles import CENTRAL
from jaxtrack.tracks.container import Tracks, joined_hits

_RESAMPLES = 200
_FAR = 1e9  # the pull of a track that gave no finite answer
_FEWEST_PHOTONS = 50  # of each energy and angle
_HAIR = 1e-9  # cm, by which a track starts ahead of its layer, so that it has a hit there


def of_tracks(spec: Spec, layout: Candidate, tracks: int, model: str, random: Any) -> Performance:
    """The prediction, times the width of the errors over those predicted for each track."""
    detector, share = layout.detector, np.asarray(layout.tracks.share)
    drawn = np.sort(random.choice(share.size, tracks, p=share.ravel() / share.sum()))
    vertex, tilt, energy = kinds = np.unravel_index(drawn, share.shape)
    p, angle = spec.momentum[energy], np.radians(spec.angle_degrees)[tilt]
    depth = None
    if not detector.is_bulk:
        depth = detector.z[vertex_layers(spec, detector)[vertex]] - detector.z[0] - _HAIR
    made = _simulated(spec, detector, p, angle, model, random, depth=depth)
    fit = fit_columns(made, Settings.of(detector, model=model, radiation=spec.radiation))

    x, y, z = (fit[f"direction_{axis}"] for axis in "xyz")
    errors = np.stack([np.log(fit["p"] / p), np.arctan2(x, z) - angle, np.arcsin(y)], axis=1)
    bounds = np.column_stack([layout.tracks.momentum[kinds], layout.tracks.angle[kinds]])
    pulls = errors[:, : 1 + spec.views] / bounds
    # A track with no answer widens the spread as much as it can, on either side in turn.
    lost = _FAR * (-1.0) ** np.arange(tracks)[:, None]
    pulls = np.where(np.isnan(pulls), lost, np.minimum(pulls, _FAR))
    widths = np.array([(_width(x[:, 0]), _width(x[:, 1:])) for x in _resamples(pulls, random)])
    momentum, angles = (widths * layout.performance[:2]).T
    return Performance(momentum, angles, layout.performance.efficiency)


def of_photons(spec: Spec, layout: Candidate, photons: int, model: str, random: Any) -> Performance:
    """Each energy and angle is measured by itself. The chance of conversion is the known one."""
    detector, share = layout.detector, np.ravel(layout.tracks.share / layout.tracks.share.sum())
    counts = np.maximum(np.round(photons * share), _FEWEST_PHOTONS).astype(int) * (share > 0)
    kind = np.repeat(np.arange(len(share)), counts)
    energy, angle = map(np.ravel, np.meshgrid(spec.momentum, np.radians(spec.angle_degrees)))
    options = {"least_hits": spec.least_hits}
    made = _simulated(spec, detector, energy[kind], angle[kind], model, random, **options)
    settings = Settings.of(detector, model=model, radiation=spec.radiation, pairs=True)
    fit = pair_columns(fit_columns(made, settings), settings)

    x, y, z = (fit[f"direction_{axis}"] for axis in "xyz")
    sin, cos = np.sin(angle[kind]), np.cos(angle[kind])
    miss = np.arctan2(np.hypot(x * cos - z * sin, y), x * sin + z * cos)
    useful = (made.n_hits.reshape(-1, 2).min(1) >= spec.least_hits) & ~np.isnan(
        fit["energy"] + miss
    )
    rows = np.c_[np.minimum(fit["energy"], _FAR), miss, useful]

    def figures(rows: np.ndarray) -> tuple[float, float, float]:
        if not len(found := rows[rows[:, 2] > 0]):
            return np.nan, np.nan, 0.0
        width = _width(found[:, 0]) / np.median(found[:, 0])
        return width, np.quantile(found[:, 1], 0.68), len(found) / len(rows)

    kinds = np.flatnonzero(counts)
    each = np.array([list(map(figures, _resamples(rows[kind == k], random))) for k in kinds])
    slabs = useful_slabs(detector, detector.n_hits, spec.least_hits)
    converted = conversions(detector, slabs, energy, np.cos(angle))[0].sum(-1)
    converted *= np.outer(spec.angle_weights, spec.momentum_weights).ravel()
    widths, radii = (np.exp(share[kinds] @ np.log(each[..., n])) for n in range(2))
    return Performance(widths, radii, converted[kinds] @ each[..., 2])


def _simulated(
    spec: Spec, detector: Detector, p: Any, angle: Any, model: str, random: Any, **options: Any
) -> Tracks:
    options |= {"model": model, "radiation": spec.radiation, "views": spec.views}
    options |= {"particle": spec.particle, "paraxial": False, "seed": int(random.integers(2**62))}
    heading = np.stack([np.sin(angle), 0 * angle, np.cos(angle)], axis=1)
    run = Simulation(detector, p, tracks=None, direction=heading, **options)
    return replace(joined_hits(list(run.chunks())), keys=run.keys(np.arange(len(run))))


def _resamples(rows: np.ndarray, random: Any) -> Iterator[np.ndarray]:
    return (random.choice(rows, len(rows)) if n else rows for n in range(_RESAMPLES + 1))


def _width(values: np.ndarray) -> float:
    """Half the central 68% range, or NaN if it reaches those that gave no answer."""
    low, high = np.quantile(values, CENTRAL[::2], method="nearest")
    return (high - low) / 2 if -_FAR < low < high < _FAR else np.nan
