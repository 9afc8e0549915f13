"""The estimator and its likelihood for one track, under `jit`, `vmap` and `grad`. Traceable."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.inference.estimator import estimate
from jaxtrack.inference.likelihood import likelihood_of
from jaxtrack.inference.preparation import FEWEST_HITS, Block
from jaxtrack.inference.setup import Hypothesis, Options, Setup, can_bunch
from jaxtrack.measurements.cells import CELLS
from jaxtrack.measurements.hits import FlatHits, RawHits
from jaxtrack.measurements.layers import find_layers
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.numerics import SHORTCUTS
from jaxtrack.physics.checks import checked_momentum, count, is_traced
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import Particle, particle_name
from jaxtrack.precision import as_floats, require_precision
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE

_SHORTFALL = 0.01  # the share of the track by which a range falls short at a cost of 1/2


class Track(NamedTuple):
    """A user's (hits, 3 or 5) points, which of them are hits, and what they are fitted with."""

    points: Array
    mask: Array
    setup: Setup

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
        hits = compacted(RawHits(points, slopes=slopes), real & self.mask[:, None])
        measured = hits.values.position[:, :: 3 - options.views]
        moves = jnp.pad((measured[1:] != measured[:-1]).any(1), ((1, 0), (0, 0)), constant_values=1)
        raw, n = compacted(hits.values, moves & hits.real)
        if z_from_layers and not detector.is_bulk:
            points = raw.position
            layer, off_plane, _ = find_layers(Rows(points[:, 2], n), detector)
            on_layers = points.at[:, 2].set(jnp.asarray(detector.z)[layer])
            raw = raw._replace(position=jnp.where(off_plane, points, on_layers))
        return Block(FlatHits(jax.tree.map(lambda x: x[..., 0], raw), 0 * n, n))


def estimate_momentum(
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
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
    bunching = bool(bunching) and can_bunch(track.setup.detector, options.model)
    if bunching:
        room = min(CELLS, max(options.room, 4))
        options = replace(options, bunching=True, correlated=False, room=room)
    return _estimate(options, track)


def log_likelihood(
    momentum: ArrayLike,
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    precision: str = "float64",
) -> Array:
    """The log-density of one track's hits, given its first two, under `jit`, `vmap` and `grad`.

    Under "moliere" it is that of `fit` without bunching, in which outliers have their own terms.

    Parameters
    ----------
    momentum : float or array
        Trial momenta at the first hit, in MeV/c.
    hits : (n, 3) or (n, 5) array
        In cm, as for `estimate_momentum`.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    mask, particle, model, radiation, views, paraxial, precision : optional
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
    return _log_likelihood(options, track, as_floats(checked_momentum(momentum), precision))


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


@partial(jax.jit, static_argnums=0)
def _estimate(options: Options, track: Track) -> Array:
    def momentum(track: Track) -> Array:
        found = estimate(options, track.setup, track.block(options))
        return found.result.numbers.momentum.p[0]

    return _constant_unless_finite(momentum, track)


@partial(jax.jit, static_argnums=0)
def _log_likelihood(options: Options, track: Track, p: Array) -> Array:
    def values(arguments: tuple[Track, Array]) -> Array:
        track, p = arguments
        likelihood = likelihood_of(options, track.setup, track.block(options))
        value, shortfall = likelihood.at_first_hit(p.reshape(-1, 1))
        return (value - (shortfall / _SHORTFALL) ** 2 / 2).reshape(p.shape)

    return _constant_unless_finite(values, (track, p))


def _constant_unless_finite(function: Callable[[Any], Array], arguments: Any) -> Array:
    """Cut a bad track off at its inputs, so that no NaN reaches a gradient shared with others."""

    def unbranched(arguments: Any) -> Array:
        token = SHORTCUTS.set(False)
        try:
            return function(arguments)
        finally:
            SHORTCUTS.reset(token)

    def derivative(at: Any, change: Any) -> tuple[Array, Array]:
        value, linear = jax.linearize(unbranched, *at)
        good = jnp.isfinite(value).all()

        def masked(x: Any) -> Any:
            return x if x.dtype == jax.dtypes.float0 else jnp.where(good, x, 0)

        return value, masked(linear(*jax.tree.map(masked, change)))

    guarded = jax.custom_jvp(unbranched)
    guarded.defjvp(derivative)
    return jnp.asarray(guarded(arguments))
