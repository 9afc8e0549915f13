"""`jaxtrack.examine`: all that a fit knows of one track."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError
from jaxtrack.fitting.fit import may_go_singly, rows_of, settings_for
from jaxtrack.fitting.result import Fit
from jaxtrack.inference.details import states_at_hits
from jaxtrack.inference.estimator import Estimate, Workings
from jaxtrack.measurements.unroll import tangent_of
from jaxtrack.runtime.devices import on_devices
from jaxtrack.runtime.estimating import axis_order, cleaned
from jaxtrack.runtime.fates import fates_of_hits
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.runtime.running import TRIALS, Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import Tracks, numbered
from jaxtrack.tracks.planes import with_plane_z

_STATES = Kernel(states_at_hits)
_CURVE_PARTS = 4  # calls, which each give some of the curve's trials
_CURVE_REACH = 4.0  # the curve runs this many times as far as the interval, on each side


class States(NamedTuple):
    """The track at each hit that was used.

    Attributes
    ----------
    position : (hits, 3) array
        In cm.
    direction : (hits, 3) array
        Unit vectors, in the order of the hits.
    covariance : (hits, views, 2, 2) array
        Of the offset in cm and the angle in rad, along each view's axis.
    """

    position: np.ndarray
    direction: np.ndarray
    covariance: np.ndarray


class Spectrum(NamedTuple):
    """The power of the cells' normalised innovations, in wavelengths of 2 to 4 cells, 4 to 8, etc.

    Attributes
    ----------
    power : (bands,) array
        The sum of squares in each band.
    degrees : (bands,) array
        How many they are. If the model holds, `power` is in the same proportion to it in all bands.
    """

    power: np.ndarray
    degrees: np.ndarray


@dataclass(frozen=True, repr=False)
class Examination:
    """One track in detail. Hits are in the order in which they were fitted.

    Attributes
    ----------
    fit : Fit
        The track's row, as `fit` gives it.
    hits, strays : (n, 3) array
        The hits that were used, and those left out as outliers, in cm. The first are aligned, one
        for each layer, and a strip's has its other coordinate from the track.
    distance : (hits,) array
        Along the track, in cm.
    axes : (hits, views, 3) array
        The transverse unit vector of each view.
    filtered : States
        From the hits so far. NaN at the first hit, which gives no direction.
    smoothed : States
        From all hits.
    pulls : (hits, views) array
        Each hit's offset from the smoothed track, over its expected size. For strips and long
        pixels the columns are the hit's own coordinates, or NaN.
    p, log_posterior : (trials,) array
        The curve over the momentum at the first hit in MeV/c, 0 at its maximum. It is that of the
        scattering alone, without straggling or range.
    fwhm : float
        The curve's full width at half maximum in MeV/c. Infinite if it is open above.
    weights : (hits,) array
        The stated variance of each hit over the one that the fit gave it.
    breaks : array of int
        The index of the first hit after each break.
    spectrum : Spectrum or None
        Under "moliere", the power of the residuals, band by band.
    unmeasured : (hits, 3) array
        The unit vector along which a strip's hit is unknown. 0 for other hits.
    slopes, slope_pulls : (hits, 2) and (hits, views) array, or None
        The measured tx and ty, and their pulls. NaN at a hit that has none.
    joined : (int, int)
        How many of the first strays, and of the last, seem to be another particle's.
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
    weights: np.ndarray
    breaks: np.ndarray
    spectrum: Spectrum | None
    unmeasured: np.ndarray
    slopes: np.ndarray | None
    slope_pulls: np.ndarray | None
    joined: tuple[int, int] = (0, 0)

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
    """Fit one track, and keep its posterior, its smoothed path and its pulls.

    Parameters
    ----------
    track : (n, 3) array or Tracks
        Hits in cm, or `tracks.take(i)`.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    columns, units : optional
        As for `read`, when `track` is a table or an array.
    **options
        The keywords below, which mean what they do for `fit`.

    Returns
    -------
    Examination
        Its `fit` is the row that `fit` gives. `jaxtrack.plot` draws the rest.

    Other Parameters
    ----------------
    particle, model, radiation, prior
        What the particle is, and what matter does to it.
    sigma
        The hit error in cm. "fit" measures it from this track alone.
    direction, stopping, leaving, unordered
        Which way the hits run, and how the track ends.
    paraxial, bunching, precision, device
        How the fit is computed.

    Raises
    ------
    InputError
        If there is not exactly one track, or it cannot be fitted.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=20, seed=1, model="gaussian")
    >>> track = jt.examine(tracks.take(7), "silicon", model="gaussian")
    >>> track.smoothed.position.shape, track.pulls.shape
    ((56, 3), (56, 2))
    """
    given = as_tracks(track, columns=columns, units=units)
    if len(given) != 1:
        raise InputError(f"examine takes one track, not {len(given)}: pick it with tracks.take(i).")
    return examine_with(given, settings_for(lambda: given, detector, **options))


def examine_with(given: Tracks, settings: Settings) -> Examination:
    given = with_plane_z(given, settings.detector)
    used, singly = cleaned(numbered(given), settings), may_go_singly(given, settings)
    run = Runner(used, settings, singly=singly)
    fit = Fit(rows_of(given, run), settings.detector, settings.record())
    if np.isnan(fit.p[0]):
        raise InputError(f"This track has no fit to examine: its status is {fit.status[0]}.")
    estimate = run.run(lambda found: found._replace(at_trials=None))
    p, curve = _curve(run, estimate)
    keep, weight, factor, after_break = fates_of_hits(run, [estimate.workings])
    weights = (weight / factor)[keep]
    breaks = _breaks(used.points[keep], np.flatnonzero(after_break[keep]), estimate.workings)
    kept = used.keep_hits(keep)
    segment = np.cumsum(np.isin(np.arange(len(weights)), breaks), dtype=np.int32)
    broken = replace(kept, hit_columns=kept.hit_columns | {"segment": segment})
    found, n = _states(broken, settings, weights, estimate)

    order = axis_order(given)
    places = found.points[:n, order]
    step = np.minimum(np.arange(n), n - 2)  # each hit takes the frame of the step that leaves it
    tangent = np.concatenate(found.frames.tangent, axis=1)[step][:, order]
    axes = np.stack(found.frames.axes, axis=2)[step][..., order]

    def in_space(state: Iterable[Any]) -> States:
        offset, slope, aa, ab, bb = np.broadcast_arrays(*(x[:n] for x in state))
        turn = slope - found.frames.slope[step]
        turn = turn if settings.paraxial else tangent_of(turn)
        direction = tangent + np.einsum("nv,nvi->ni", turn, axes)
        return States(
            places + np.einsum("nv,nvi->ni", offset, axes),
            direction / np.linalg.norm(direction, axis=1, keepdims=True),
            np.stack([aa, ab, ab, bb], axis=-1).reshape(n, -1, 2, 2),
        )

    filtered = [np.concatenate([np.nan * x[:1], x[1:]]) for x in found.filtered]
    hit, unmeasured = places, _unmeasured(found.hits)[:n]
    if found.hits.measured is not None:  # `places` are then on a smooth curve
        hit = found.hits.position[:n]
        hit = hit + unmeasured * ((places - hit) * unmeasured).sum(1, keepdims=True)
    cut = (0, 0) if estimate.workings.joined is None else estimate.workings.joined[:, 0]
    goodness = estimate.result.numbers.goodness
    slopes = None if found.slope_pulls is None else _slopes(found.hits, given.views)[:n, order[:2]]
    return Examination(
        fit=fit,
        hits=hit,
        strays=used.points[~keep],
        distance=np.concatenate([[0], np.cumsum(found.length[: n - 1, 0])]),
        axes=axes,
        filtered=in_space(filtered),
        smoothed=in_space(found.smoothed),
        pulls=found.pulls[:n],
        p=p,
        log_posterior=curve - curve.max(),
        fwhm=_full_width(p, curve - curve.max()),
        weights=weights[:n],
        breaks=breaks,
        spectrum=None if goodness is None else Spectrum(*np.array(goodness[-2:])[..., 0]),
        unmeasured=unmeasured,
        slopes=slopes,
        slope_pulls=None if found.slope_pulls is None else found.slope_pulls[:n],
        joined=(int(cut[0]), int(cut[1])),
    )


def _curve(run: Runner, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The momenta at the first hit around the peak, and what the fit maximised there."""
    peak, (lowest, highest), choice = estimate.peak, estimate.limits, estimate.result.hypothesis[0]
    low, high = peak.log_p + _CURVE_REACH * (np.array([peak.low, peak.high]) - peak.log_p)
    # Toward stopping the curve is level, however narrow its peak.
    low = lowest if peak.low < lowest + 2 else np.maximum(low, lowest)
    log_p = np.linspace(low, np.minimum(high, highest), _CURVE_PARTS * TRIALS)
    parts: Any = [run.run(lambda x: x.at_trials, trials=y) for y in np.split(log_p, _CURVE_PARTS)]
    p, likelihood, added = np.concatenate(parts, axis=2)[:, choice, :, 0]
    return p, likelihood + added


def _breaks(points: np.ndarray, after: np.ndarray, workings: Workings) -> np.ndarray:
    """A cell places a break only roughly. It is at the oddest step from hit to hit nearby."""
    marked = workings.faults is None or workings.cells is None
    reach, steps, found = int(workings.members.max()), np.diff(points, axis=0), []
    for index in () if marked else after:
        near = np.arange(max(index - 1 - reach, 0), min(index + reach, len(steps)))
        odd = np.linalg.norm(steps[near] - np.median(steps[near], axis=0), axis=1)
        found.append(near[odd.argmax()] + 1)
    return after if marked else np.unique(np.array(found, int))


def _states(kept: Tracks, settings: Settings, weights: np.ndarray, estimate: Estimate) -> Any:
    """The exact filter and smoother over the hits that the fit kept, and the number of those."""
    run = Runner(kept, replace(settings, bunching=False), singly=True)
    (options, lanes), device = run.tasks[0], run.devices[0]
    scale = 1 / weights.take(np.arange(options.room), mode="clip")[:, None]
    at = run.block(lanes).hits, scale, estimate.result.hypothesis, estimate.peak.log_p
    options = replace(options, with_range=False, prior=None)
    (found,) = on_devices(lambda *_: _STATES(options, run.setup(device), *at), [None], [device])
    return jax.tree.map(lambda x: np.asarray(x)[..., 0], found)


def _unmeasured(hits: Any) -> np.ndarray:
    if hits.measured is None:
        return np.zeros(hits.position.shape)
    (cos, sin), (lacks_u, lacks_v) = hits.axis.T, 1 - hits.measured.T
    return np.c_[lacks_u * cos - lacks_v * sin, lacks_u * sin + lacks_v * cos, 0 * cos]


def _slopes(hits: Any, views: int) -> np.ndarray:
    return np.where(np.outer(hits.has_slopes, np.arange(2) < views), hits.slopes, np.nan)


def _full_width(p: np.ndarray, log_posterior: np.ndarray) -> float:
    half = np.log(0.5)
    first, last = np.flatnonzero(log_posterior >= half)[[0, -1]]
    if last == len(p) - 1:
        return float("inf")
    rising, falling = [max(first - 1, 0), first], [last + 1, last]
    low, high = (np.interp(half, log_posterior[side], p[side]) for side in (rising, falling))
    return float(high - low)
