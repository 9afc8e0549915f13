"""`jaxtrack.examine`: all that a fit knows of one track."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError
from jaxtrack.fitting.assembly import assemble, best_hypothesis
from jaxtrack.fitting.fit import settings_for
from jaxtrack.fitting.kernels import Hypothesis, Recipe
from jaxtrack.fitting.merged import Merged
from jaxtrack.fitting.result import Fit
from jaxtrack.fitting.screening import axis_order, bunched, prepared, screen
from jaxtrack.fitting.settings import Settings
from jaxtrack.fitting.stages import Runner
from jaxtrack.inference.posterior import Posterior
from jaxtrack.kalman.smoother import smooth
from jaxtrack.kalman.step import State
from jaxtrack.runtime.blocks import Block, padded_lengths
from jaxtrack.runtime.kernel import Kernel, native_routine
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.convert import as_tracks
from jaxtrack.tracks.path import Hits
from jaxtrack.tracks.unroll import Frames

_SHAPE_COST = 1e6  # padded hits that take about as long as compiling one more shape
_CURVE_POINTS = 200
_CURVE_REACH = 4.0  # the curve runs this many times as far as the interval, on each side


class States(NamedTuple):
    """The track at each hit that was used.

    Attributes:
        position, direction: (hits, 3) in cm, and as unit vectors in the order of the hits.
        covariance: (hits, views, 2, 2) of the offset in cm and the angle, along each view's axis.
    """

    position: np.ndarray
    direction: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, repr=False)
class Examination:
    """One track in detail. Hits are in the order in which they were fitted.

    Attributes:
        fit: the track's row, as `fit` gives it.
        hits, strays: (n, 3) the hits that were used, and those left out as strays.
        distance: (hits,) along the track, in cm.
        axes: (hits, views, 3) the transverse unit vector of each view.
        filtered: from the hits so far. NaN at the first hit, which gives no direction.
        smoothed: from all hits.
        pulls: (hits, views) each hit's offset from the smoothed track over its expected size.
        p, log_posterior: the curve over the momentum at the first hit, 0 at its maximum. It is
            that of the scattering alone, without straggling or range. Under "gaussian" it is of
            all hits, whether or not the fit bunched them.
        fwhm: the curve's full width at half maximum in MeV/c. Infinite if it is open above.
    """

    fit: Fit
    hits: np.ndarray
    strays: np.ndarray
    distance: np.ndarray
    axes: np.ndarray
    filtered: States
    smoothed: States
    pulls: np.ndarray
    p: np.ndarray
    log_posterior: np.ndarray
    fwhm: float

    def __repr__(self) -> str:
        return f"Examination of one track, FWHM {self.fwhm:.4g} MeV/c\n{self.fit!r}"


def examine(
    track: Any,
    detector: DetectorLike,
    *,
    columns: Any = None,
    units: str | None = None,
    **options: Any,
) -> Examination:
    """Fit one track, an (n, 3) array or `tracks.take(i)`, with the options of `fit`."""
    given = as_tracks(track, columns=columns, units=units)
    if len(given) != 1:
        raise InputError(f"examine takes one track, not {len(given)}: pick it with tracks.take(i).")
    return examine_with(given, settings_for(lambda: given, detector, **options))


def examine_with(given: Tracks, settings: Settings) -> Examination:
    used, stops = prepared(given, settings), settings.stops(given)
    bunches, n_hits = bunched(given, settings)
    runner = Runner(settings, [bunches])
    measured = runner.measure(bunches)
    fit = Fit(assemble(given, n_hits, measured, settings), settings.detector, settings.record())
    if np.isnan(fit.p[0]):
        raise InputError(f"This track has no fit to examine: its status is {fit.status[0]}.")

    choice = int(best_hypothesis(measured, settings, stops)[0])
    own = {name: values[choice, ..., 0] for name, values in measured.columns.items()}
    low, high = own["theta"] + _CURVE_REACH * (own["theta_interval"] - own["theta"])
    # Toward stopping the curve is level, however narrow its peak.
    if own["theta_interval"][0] < own["limits"][0] + 2:
        low = own["limits"][0]
    theta = np.linspace(max(low, own["limits"][0]), min(high, own["limits"][1]), _CURVE_POINTS)
    kept = used.keep_hits(~measured.stray)
    compiled = _details.lengths(runner.team.recipe)
    length = padded_lengths(kept.n_hits, shape_cost=_SHAPE_COST, compiled=compiled)[0]
    block = Block(np.zeros(1, int), 1, int(length))
    hits = screen(kept, settings).hits(block)
    with jax.enable_x64(True):
        hypothesis = settings.hypotheses()[choice]
        smoothing = own.get("pilot", own["theta"])
        arguments = hits, settings.detector, hypothesis, np.array([smoothing]), theta[:, None]
        found = jax.tree.map(
            lambda x: np.asarray(x)[..., 0], _details(runner.team.recipe, *arguments)
        )
    curve = found.curve
    if measured.cells:
        merged = Merged(runner.team, measured.cells, measured.columns["total"][0])
        curve = merged.log_posterior(choice, theta[:, None])[:, 0]

    n, order = len(kept.points), axis_order(given)
    step = np.minimum(np.arange(n), n - 2)  # each hit takes the frame of the step that leaves it
    tangent = np.concatenate(found.frames.tangent, axis=1)[step][:, order]
    axes = np.stack(found.frames.axes, axis=2)[step][..., order]

    def in_space(state: Iterable[Any]) -> States:
        offset, slope, aa, ab, bb = np.broadcast_arrays(*(x[:n] for x in state))
        direction = tangent + np.einsum("nv,nvi->ni", slope - found.frames.slope[step], axes)
        return States(
            kept.points + np.einsum("nv,nvi->ni", offset, axes),
            direction / np.linalg.norm(direction, axis=1, keepdims=True),
            np.stack([aa, ab, ab, bb], axis=-1).reshape(n, -1, 2, 2),
        )

    filtered = [np.concatenate([np.nan * x[:1], x]) for x in found.filtered]
    room = np.maximum(found.variance - found.smoothed.aa, 1e-12 * found.variance)
    return Examination(
        fit=fit,
        hits=kept.points,
        strays=used.points[measured.stray],
        distance=np.concatenate([[0], np.cumsum(found.length[: n - 1, 0])]),
        axes=axes,
        filtered=in_space(filtered),
        smoothed=in_space(found.smoothed),
        pulls=(-found.smoothed.offset / np.sqrt(room))[:n],
        p=found.p,
        log_posterior=curve - curve.max(),
        fwhm=_full_width(found.p, curve - curve.max()),
    )


class _Details(NamedTuple):
    length: Any
    variance: Any
    frames: Frames
    filtered: State
    smoothed: State
    p: Any
    curve: Any


@Kernel
@native_routine
def _details(
    recipe: Recipe,
    hits: Hits,
    detector: Detector,
    hypothesis: Hypothesis,
    best: Array,
    theta: Array,
) -> _Details:
    path, track = recipe.trace(hits, detector)
    posterior = Posterior.of(path, *hypothesis)
    strength = posterior.slowing.strength(posterior.momenta(best[None])[0][:, :, 0])
    filtered, smoothed, _ = smooth(path.series(), strength * path.radiation_lengths)
    curve = posterior.gaussian(theta, recipe.prior)
    return _Details(
        path.length,
        path.variance,
        track.frames,
        filtered,
        smoothed,
        posterior.momenta(theta)[1],
        curve,
    )


def _full_width(p: np.ndarray, log_posterior: np.ndarray) -> float:
    half = np.log(0.5)
    first, last = np.flatnonzero(log_posterior >= half)[[0, -1]]
    if last == len(p) - 1:
        return float("inf")
    rising, falling = [max(first - 1, 0), first], [last + 1, last]
    low, high = (np.interp(half, log_posterior[side], p[side]) for side in (rising, falling))
    return float(high - low)
