"""Measuring a design's gain: simulate both detectors, and fit the tracks with `jaxtrack.fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtrack.design.measuring import of_photons, of_tracks
from jaxtrack.design.performance import Performance, mixed
from jaxtrack.design.result import Design, resolutions
from jaxtrack.physics.checks import count
from jaxtrack.physics.models import get_model


@dataclass(frozen=True, repr=False)
class Check:
    """A design's gains, as `check_by_simulation` measures them. Print it for a report.

    Attributes
    ----------
    predicted, measured, error : dict of float
        By name: "momentum", "angle" and, unless it is the user's own, "objective". Photons have
        "energy", "angle" and "sensitivity". The error is statistical. The last two are NaN if too
        many tracks gave no answer.
    start, best : Performance
        The resolutions that were measured.
    tracks : int
        Or photons, in each detector.
    model : str
        Of the simulation and the fit.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> design = jt.design.optimise(spec)
    >>> check = jt.design.check_by_simulation(design, tracks=500, model="paper")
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
        photons = "energy" in self.predicted
        kind = "photons" if photons else "tracks"
        lines = [
            f"Simulated and fitted {self.tracks} {kind} in each detector, model {self.model}:",
            "gain in      predicted  measured",
        ]
        for name, predicted in self.predicted.items():
            measured, error = self.measured[name], self.error[name]
            word = "agrees" if abs(measured - predicted) <= 2 * error else "differs"
            found = f"{measured:.3f} +- {error:.3f}  {word}"
            found = found if np.isfinite(measured + error) else "none: too many tracks have no fit"
            lines.append(f"{name:11}  {predicted:9.3f}  {found}")
        for name, one in (("start", self.start), ("best", self.best)):
            figures = resolutions(one, photons)
            figures |= {"efficiency": f"{one.efficiency:.3g}"} if photons else {}
            lines.append(f"Measured, {name}: " + ", ".join(map(" ".join, figures.items())))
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
        Of both the simulation and the fit. By default "moliere", whatever the design's.

    Returns
    -------
    Check
        The predicted and the measured gains, with errors.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> design = jt.design.optimise(spec)
    >>> check = jt.design.check_by_simulation(design, tracks=500, model="paper")
    >>> sorted(check.measured)
    ['angle', 'momentum', 'objective']
    """
    spec, tracks = design.spec, checked_tracks(tracks)
    model = get_model("moliere" if model is None else model).name
    random, layouts = np.random.default_rng([spec.seed, 1]), (design.start, design.best)
    measure = of_photons if spec.photons else of_tracks
    found = [measure(spec, layout, tracks, model, random) for layout in layouts]

    def gains(start: Performance, best: Performance) -> dict[str, Any]:
        names = ("energy", "angle", "sensitivity") if spec.photons else ("momentum", "angle")
        each = {name: getattr(start, name) / getattr(best, name) for name in names}
        if callable(spec.objective):
            return each
        whole = mixed(spec, start, spec.angle_share) / mixed(spec, best, spec.angle_share)
        return {"objective": whole} | each

    predicted, measured = gains(*(layout.performance for layout in layouts)), gains(*found)
    start, best = (Performance(*(float(np.ravel(x)[0]) for x in one)) for one in found)
    return Check(
        {name: float(gain) for name, gain in predicted.items()},
        {name: float(gain[0]) for name, gain in measured.items()},
        {name: float(gain[1:].std()) for name, gain in measured.items()},
        start,
        best,
        tracks,
        model,
    )


def checked_tracks(tracks: int) -> int:
    return count(tracks, "The number of tracks to simulate", low=100, high=1_000_000)
