"""The estimator and its likelihood for one track, under `jit`, `vmap` and `grad`. Traceable."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.detector.readout import are_long_pixels
from jaxtrack.errors import InputError
from jaxtrack.inference.differentiation import constant_unless_finite
from jaxtrack.inference.estimator import estimate
from jaxtrack.inference.integral import log_integral
from jaxtrack.inference.likelihood import likelihood_of
from jaxtrack.inference.preparation import FEWEST_HITS, Block
from jaxtrack.inference.setup import Hypothesis, Options, Setup, can_bunch
from jaxtrack.measurements.cells import CELLS
from jaxtrack.measurements.correction import correction_of
from jaxtrack.measurements.hits import FlatHits, RawHits
from jaxtrack.measurements.layers import find_layers
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.physics.checks import checked_momentum, count, is_traced
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import Particle, particle_name
from jaxtrack.precision import as_floats, require_precision
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE

_SHORTFALL = 0.01  # the share of the track by which a range falls short at a cost of 1/2


class Track(NamedTuple):
    """A user's (hits, 3 or 5) points, which of them are hits, and what they are fitted with.

    Attributes:
        sigma, shift: (hits, 3), if the user gave them.
    """

    points: Array
    mask: Array
    setup: Setup
    sigma: Array | None = None
    shift: Array | None = None

    def block(self, options: Options, *, z_from_layers: bool = True) -> Block:
        """Without the rows that are no hits, as `tracks.cleaning` leaves them out on the host."""
        rows, detector = self.points[..., None], self.setup.detector
        known = jnp.abs(jax.lax.stop_gradient(rows)) < LARGEST_COORDINATE
        if options.coupled:
            real, blank = known[:, :2].any(1) & known[:, 2], jnp.nan
        else:
            real, blank = known[:, : 3 : 3 - options.views].all(1), 0
        points = jnp.where(known[:, :3], rows[:, :3], blank)
        slopes = jnp.where(known[:, 3:], rows[:, 3:], jnp.nan) if rows.shape[1] > 3 else None
        sigma, shift = jax.tree.map(lambda x: x[..., None], (self.sigma, self.shift))
        if sigma is not None:
            stated = _is_stated(sigma)
            real &= stated[:, 2] if options.coupled else stated[:, :: 3 - options.views].all(1)
            sigma = jnp.where(stated, sigma, jnp.nan if options.coupled else 1)
        real &= self.mask[:, None]
        if shift is not None:  # a track whose correction has failed must not pass for a shorter one
            finite = jnp.abs(shift) < LARGEST_COORDINATE
            real &= (finite[:, :: 3 - options.views].all(1) | ~real).all(0)
            shift = jnp.where(finite, shift, 0)
        hits = compacted(RawHits(points, sigma, slopes=slopes, correction=shift), real)
        measured = hits.values.position[:, :: 3 - options.views]
        moves = jnp.pad((measured[1:] != measured[:-1]).any(1), ((1, 0), (0, 0)), constant_values=1)
        raw, n = compacted(hits.values, moves & hits.real)
        if z_from_layers and not detector.is_bulk:
            points = raw.position
            layer, off_plane, _ = find_layers(Rows(points[:, 2], n), detector)
            on_layers = points.at[:, 2].set(jnp.asarray(detector.z)[layer])
            raw = raw._replace(position=jnp.where(off_plane, points, on_layers))
        if raw.correction is not None:
            found = correction_of(
                Rows(raw.position, n),
                raw.correction,
                views=options.views,
                paraxial=options.paraxial,
            )
            raw = raw._replace(correction=found)
        return Block(FlatHits(jax.tree.map(lambda x: x[..., 0], raw), 0 * n, n))


def estimate_momentum(
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    bunching: bool = False,
    precision: str = "float64",
) -> Array:
    """The momentum of one track, under `jit`, `vmap` and `grad` in the hits and the detector.

    Parameters
    ----------
    hits : (n, 3) or (n, 5) array
        In cm, in order of travel. In a stack, z only picks the layer, whose own z is then used.
        Rows that are not finite, or repeat the hit before, are left out. A strip's row may have NaN
        for the coordinate that it lacks, and a stereo strip's is any point on it. Two more columns
        give the slopes tx and ty.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    mask : (n,) array of bool, optional
        Which rows are hits. By default all.
    sigma : (n,) or (n, 3) array, optional
        Each hit's errors in cm, in place of the detector's: one for all axes, or one for each. A
        hit whose error is NaN or 0 is left out, but that along z may be 0.
    shift : (n, 3) array, optional
        A correction in cm that is added to each hit. In a stack, that along z is not used.
    views : {2, 1}
        1 uses x and z alone.
    particle, model, radiation, paraxial, bunching : optional
        As for `fit`, but the defaults of `model` and `bunching` differ.
    precision : {"float64", "float32"}
        float64 needs `jax_enable_x64`.

    Returns
    -------
    scalar array
        The `p` of `fit` with the same options, in MeV/c: infinite for a straight track, and NaN for
        one that cannot be fitted. Both of those have a gradient of zero.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> hits = jt.simulate("silicon", 50, seed=1, model="paper")[0]
    >>> bool(30 < jt.estimate_momentum(hits, "silicon", model="paper") < 80)
    True
    """
    options, track = checked_track(
        hits, detector, mask, particle, model, radiation, views, paraxial, precision
    )
    options, track = _with_hit_options(options, track, sigma, shift, bunching)
    if track.shift is not None:
        track = _shifted(track, track.shift)
    return constant_unless_finite(_estimate, options, track)


def log_likelihood(
    momentum: ArrayLike,
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    bunching: bool = False,
    precision: str = "float64",
) -> Array:
    """The log-density of one track's hits, given its first two, under `jit`, `vmap` and `grad`.

    Under "moliere" outliers have their own terms. With `bunching` it is that of the cells' means,
    of the whole track: unlike `fit`, it cuts no other particle off its ends.

    Parameters
    ----------
    momentum : float or array
        Trial momenta at the first hit, in MeV/c.
    hits : (n, 3) or (n, 5) array
        In cm, as for `estimate_momentum`.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    shift : (n, 3) array, optional
        A smooth correction in cm, such as a map's value at each hit. The density is still that of
        the hits as measured, so it gains nothing by a squeeze. It needs five hits.
    mask, sigma, particle, model, radiation, views, paraxial, bunching, precision : optional
        As for `estimate_momentum`.

    Returns
    -------
    array
        With the shape of `momentum`. One too low to reach the last hit has a finite, smooth cost.
        A track that cannot be fitted gives NaN, with a gradient of zero.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> hits = jt.simulate("silicon", 50, seed=1, model="paper")[0]
    >>> int(jt.log_likelihood([20, 50, 200], hits, "silicon", model="paper").argmax())
    1
    """
    options, track = checked_track(
        hits, detector, mask, particle, model, radiation, views, paraxial, precision
    )
    options, track = _with_hit_options(options, track, sigma, shift, bunching)
    p = as_floats(checked_momentum(momentum), precision)
    return constant_unless_finite(_log_likelihood, options, (track, p), scalar=not p.ndim)


def log_marginal_likelihood(
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    bunching: bool = False,
    precision: str = "float64",
) -> Array:
    """`log_likelihood` with the momentum integrated out, to train a calibration without truth.

    Parameters
    ----------
    hits : (n, 3) or (n, 5) array
        In cm, as for `estimate_momentum`.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    mask, sigma, shift, particle, model, radiation, views, paraxial, bunching, precision : optional
        As for `log_likelihood`.

    Returns
    -------
    scalar array
        The log of the likelihood's integral over ln(beta p) halfway along the track, from the
        slowest particle that reaches the last hit to a straight line. A `shift` that changes the
        track's whole width or length by 10% costs a further 1/2, since no momentum tells against
        that. A track that cannot be fitted gives NaN, with a gradient of zero.

    Examples
    --------
    A bend that the tracks do not have makes them less likely:

    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> hits = jt.simulate("silicon", 500, seed=1, model="paper")[0]
    >>> bend = 0.002 * hits[:, 2:] ** 2 * [1, 0, 0]
    >>> bent, left = (
    ...     jt.log_marginal_likelihood(hits, "silicon", shift=x, model="paper")
    ...     for x in (bend, 0 * bend)
    ... )
    >>> bool(bent < left)
    True
    """
    options, track = checked_track(
        hits, detector, mask, particle, model, radiation, views, paraxial, precision
    )
    options, track = _with_hit_options(options, track, sigma, shift, bunching)
    return constant_unless_finite(_log_marginal_likelihood, options, track)


def checked_track(
    hits: Any,
    detector: DetectorLike,
    mask: Any,
    particle: Any,
    model: str,
    radiation: bool,
    views: int,
    paraxial: bool,
    precision: str,
) -> tuple[Options, Track]:
    """The arguments of a function of one track, or an error that names the wrong one."""
    require_precision(precision)
    detector = get_detector(detector)
    options = Options.of(
        detector, get_model(model), count(views, "views", high=2), precision=precision
    )
    options = replace(options, paraxial=bool(paraxial), differentiable=True)
    name = particle_name(detector.particle if particle is None else particle)
    tables = options.model.range_tables(options.materials, name, radiation)
    try:
        points = (jnp if is_traced(hits) else np).asarray(hits, precision)
    except (TypeError, ValueError):
        points = np.empty(0)
    widths = (3,) if detector.sigma_slope is None else (3, 5)
    if points.ndim != 2 or points.shape[1] not in widths or len(points) < FEWEST_HITS:
        raise InputError("Give one track as 3 or more rows of x, y, z: use jax.vmap for more.")
    mask = jnp.asarray(np.ones(len(points), bool) if mask is None else mask)
    if mask.shape != points.shape[:1] or mask.dtype != bool:
        raise InputError("mask must hold True or False for each row of the hits.")
    detector, tables = as_floats((detector, tables), precision)
    setup = Setup.of(detector, [Hypothesis(tables, np.False_)])
    return replace(options, room=len(points)), Track(points, mask, setup)


def _with_hit_options(
    options: Options, track: Track, sigma: Any, shift: Any, bunching: bool
) -> tuple[Options, Track]:
    detector, n = track.setup.detector, len(track.points)
    if sigma is not None:
        sigma = _for_each_hit(sigma, "sigma", [(n,), (n, 3)], options.precision)
        if sigma.ndim == 1:  # a plane knows its own z
            sigma = sigma[:, None] * np.array([1, 1, detector.is_bulk], sigma.dtype)
        if not is_traced(sigma):
            if (sigma < 0).any():
                raise InputError("sigma must not be negative. To leave a hit out, use mask.")
            may_couple = options.views == 2 and not (detector.is_bulk or options.correlated)
            if may_couple and not detector.strips:
                options = replace(options, coupled=bool(are_long_pixels(sigma).any()))
    if shift is not None:
        if options.coupled or detector.strips or track.points.shape[1] > 3:
            raise InputError(
                "shift needs hits that are points in space, and not strips, long pixels or slopes:"
                " add an alignment to the hits themselves."
            )
        shift = _for_each_hit(shift, "shift", [(n, 3)], options.precision)
        shift = shift * np.array([1, 1, detector.is_bulk], shift.dtype)
    if bunching and can_bunch(detector, options.model):
        options = replace(options, bunching=True, correlated=False, room=min(CELLS, max(n, 4)))
        options = replace(options, isotropic=sigma is None and _is_isotropic(detector))
    return options, track._replace(sigma=sigma, shift=shift)


def _is_isotropic(detector: Detector) -> bool:
    """Whether a bulk's errors are known to be the same all round, which halves the work."""
    errors = [x for x in (detector.sigma, detector.shared_sigma) if x is not None]
    return not is_traced(errors) and not np.ptp(errors, axis=1).any()


def _for_each_hit(values: Any, name: str, shapes: list[tuple[int, ...]], precision: str) -> Any:
    wanted = (
        f"{name} must be an array with a row for each hit, of shape {' or '.join(map(str, shapes))}"
    )
    try:
        array = (jnp if is_traced(values) else np).asarray(values, precision)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, and not a {type(values).__name__}.") from None
    if array.shape not in shapes:
        raise InputError(f"{wanted}, and not {array.shape}.")
    return array


def _is_stated(sigma: Array) -> Array:
    """Which of these (hits, 3, tracks) errors can be used. Planes know z exactly."""
    exact = (sigma == 0) & (np.arange(3)[:, None] == 2)
    return ((sigma > 0) | exact) & (sigma < LARGEST_COORDINATE)


def _shifted(track: Track, shift: Array) -> Track:
    """With the hits that `fit` would be given. A shift that is not finite leaves none."""
    failed = jnp.isfinite(track.points).all(1) & track.mask & ~jnp.isfinite(shift).all(1)
    return track._replace(points=track.points + shift, mask=track.mask & ~failed.any(), shift=None)


def _estimate(options: Options, track: Track) -> Array:
    return estimate(options, track.setup, track.block(options)).result.numbers.momentum.p[0]


def _log_likelihood(options: Options, arguments: tuple[Track, Array]) -> Array:
    track, p = arguments
    likelihood = likelihood_of(options, track.setup, track.block(options))
    value, shortfall = likelihood.at_first_hit(p.reshape(-1, 1))
    return (value - (shortfall / _SHORTFALL) ** 2 / 2).reshape(p.shape)


def _log_marginal_likelihood(options: Options, track: Track) -> Array:
    return log_integral(likelihood_of(options, track.setup, track.block(options)))[0]
