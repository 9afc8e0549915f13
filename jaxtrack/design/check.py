"""Measuring a design's gain: simulate both detectors, and fit the tracks with `jaxtrack.fit`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtrack.design.performance import Performance, vertex_layers
from jaxtrack.design.result import Candidate, Design
from jaxtrack.design.spec import Spec
from jaxtrack.detector.checks import OF_LAYERS
from jaxtrack.detector.geometry import Detector
from jaxtrack.fitting.fit import fit_columns
from jaxtrack.physics.checks import count
from jaxtrack.runtime.settings import Settings
from jaxtrack.simulation.run import simulate
from jaxtrack.tracks.container import Tracks, joined_hits

_CENTRAL = (0.158655, 0.841345)  # one standard deviation to each side
_RESAMPLES = 200
_FAR = 1e9  # the pull of a track that gave no finite answer


@dataclass(frozen=True, repr=False)
class Check:
    """A design's gains, as `check_by_simulation` measures them. Print it for a report.

    Attributes
    ----------
    predicted, measured, error : dict of float
        By name: "momentum", "angle" and, unless it is the user's own, "objective". The error is
        statistical. The last two are NaN if too many tracks gave no answer.
    start, best : Performance
        The resolutions that were measured.
    tracks : int
        In each detector.
    model : str
        Of the simulation and the fit.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> check = jt.design.check_by_simulation(jt.design.optimise(spec), tracks=500)
    >>> check.best.momentum < check.start.momentum
    True
    """

    predicted: dict[str, float]
    measured: dict[str, float]
    error: dict[str, float]
    start: Performance
    best: Performance
    tracks: int
    model: str

    def __repr__(self) -> str:
        lines = [
            f"Simulated and fitted {self.tracks} tracks in each detector, model {self.model}:",
            "gain in    predicted  measured",
        ]
        for name, predicted in self.predicted.items():
            measured, error = self.measured[name], self.error[name]
            word = "agrees" if abs(measured - predicted) <= 2 * error else "differs"
            found = f"{measured:.3f} +- {error:.3f}  {word}"
            found = found if np.isfinite(measured + error) else "none: too many tracks have no fit"
            lines.append(f"{name:9}  {predicted:9.3f}  {found}")
        for name, (momentum, angle, _) in (("start", self.start), ("best", self.best)):
            lines.append(
                f"Measured, {name}: sigma_p / p {momentum:.4g}, angle {1e3 * angle:.4g} mrad"
            )
        return "\n".join(lines)


def check_by_simulation(design: Design, *, tracks: int = 10_000, model: str | None = None) -> Check:
    """Measure a design's gain, by simulating and fitting tracks in both of its detectors.

    Parameters
    ----------
    design : Design
        From `optimise`. Its specification gives the seed.
    tracks : int
        In each detector.
    model : {"gaussian", "paper", "moliere"}, optional
        Of both the simulation and the fit. By default, the design's.

    Returns
    -------
    Check
        The predicted and the measured gains, with errors.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> check = jt.design.check_by_simulation(jt.design.optimise(spec), tracks=500)
    >>> sorted(check.measured)
    ['angle', 'momentum', 'objective']
    """
    spec, tracks = design.spec, checked_tracks(tracks)
    model = spec.model if model is None else model
    random = np.random.default_rng([spec.seed, 1])
    layouts = (design.start, design.best)
    bounds = np.array([layout.performance[:2] for layout in layouts])
    # (detectors, resamples, resolutions), with the sample itself as the first resample
    widths = np.array(
        [_widths(_pulls(spec, one, tracks, model, random), random) for one in layouts]
    )
    found = bounds[:, None] * widths

    def gains(start: np.ndarray, best: np.ndarray) -> dict[str, Any]:
        momentum, angle = (start / best).T
        both, share = {"momentum": momentum, "angle": angle}, spec.angle_share
        if callable(spec.objective):
            return both
        return {"objective": momentum ** (1 - share) * angle**share} | both

    measured = gains(*found)
    start, best = (
        Performance(*values[0].tolist(), layout.performance.efficiency)  # type: ignore[call-arg]
        for values, layout in zip(found, layouts, strict=True)
    )
    return Check(
        {name: float(gain) for name, gain in gains(*bounds).items()},
        {name: float(gain[0]) for name, gain in measured.items()},
        {name: float(gain[1:].std()) for name, gain in measured.items()},
        start,
        best,
        tracks,
        model,
    )


def checked_tracks(tracks: int) -> int:
    return count(tracks, "The number of tracks to simulate", low=100, high=1_000_000)


def _pulls(spec: Spec, layout: Candidate, tracks: int, model: str, random: Any) -> np.ndarray:
    """(tracks, 1 + views) errors of ln p and of the direction, over those predicted for each."""
    detector, share = layout.detector, np.asarray(layout.tracks.share)
    drawn = np.sort(random.choice(share.size, tracks, p=share.ravel() / share.sum()))
    vertex, tilt, energy = kinds = np.unravel_index(drawn, share.shape)
    p, angle = spec.momentum[energy], np.radians(spec.angle_degrees)[tilt]
    heading = np.stack([np.sin(angle), 0 * angle, np.cos(angle)], axis=1)
    options: dict[str, Any] = {"model": model, "radiation": spec.radiation}

    parts = []
    for index in np.unique(vertex):
        own = {"direction": heading[vertex == index], "seed": int(random.integers(2**62))}
        layer = None if detector.is_bulk else vertex_layers(spec, detector)[index]
        own |= options | {"views": spec.views}
        parts.append(_simulate_from(detector, layer, p[vertex == index], own))
    fit = fit_columns(joined_hits(parts), Settings.of(detector, **options))

    x, y, z = (fit[f"direction_{axis}"] for axis in "xyz")
    errors = np.stack([np.log(fit["p"] / p), np.arctan2(x, z) - angle, np.arcsin(y)], axis=1)
    bounds = np.column_stack([layout.tracks.momentum[kinds], layout.tracks.angle[kinds]])
    pulls = errors[:, : 1 + spec.views] / bounds
    # A track with no answer widens the spread as much as it can, on either side in turn.
    lost = _FAR * (-1.0) ** np.arange(tracks)[:, None]
    return np.where(np.isnan(pulls), lost, np.minimum(pulls, _FAR))


def _simulate_from(detector: Detector, layer: int | None, p: np.ndarray, options: Any) -> Tracks:
    """Tracks that start on the face of this layer."""
    if layer is None:
        return simulate(detector, p, **options)
    # The layers ahead of it are moved behind the last, so that all vertices share one compiled
    # simulator. Their hits are dropped, as is the one that marks a vertex in a passive layer.
    z, order = detector.z, np.roll(np.arange(len(detector.z)), -layer)
    behind = z[:layer] + detector.length + detector.pitch
    own = {name: getattr(detector, name) for name in OF_LAYERS}
    rolled = detector.replace(
        z=np.concatenate([z[layer:], behind]),
        **{name: values[order] for name, values in own.items() if values is not None},
        strips=[detector.strips[i] for i in order] if detector.strips else (),
        materials=[detector.materials[i] for i in order],
        active=[detector.active[i] or i in (layer, layer - 1) for i in order],
    )
    made = replace(simulate(rolled, p, **options), p_true=None)
    return made.keep_hits(np.isin(made.points[:, 2], z[list(detector.active)]))


def _widths(pulls: np.ndarray, random: Any) -> np.ndarray:
    """Half the central 68% range of the pulls in momentum and angle, and its bootstrap."""

    def width(values: np.ndarray) -> float:
        low, high = np.quantile(values, _CENTRAL, method="nearest")
        return (high - low) / 2 if -_FAR < low < high < _FAR else np.nan

    samples = (random.choice(pulls, len(pulls)) if n else pulls for n in range(_RESAMPLES + 1))
    return np.array([(width(rows[:, 0]), width(rows[:, 1:])) for rows in samples])
