"""What the default fit makes of a track, with tails, straggling and radiation. Traceable.

The exact Gaussian bounds are tabulated against the strength of the scattering. Each track then gets
its kicks, its losses and its luck from fixed quasi-random numbers, so that the result is smooth in
the detector. docs/photons.md compares it with simulated fits.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.physics.tails import LANDAU_POINTS
from jaxtrack.theory.flight import FixedChoices
from jaxtrack.theory.gaussian import exact_resolution
from jaxtrack.theory.losses import STRETCHES, Physics, losses_along
from jaxtrack.theory.quantiles import CENTRAL, containment, log_quantiles

UNIFORMS = 2 + 2 * STRETCHES
_TRACKS = 512  # of each kind
_BLURRED = 0.5  # the share of a momentum's error that is integrated over, and not drawn
_SPACING = 0.8  # of the table, in ln(beta p)
_LEAST_INFORMATION = 1e-14
_FAINT_PRIOR = 1e-3  # keeps the momentum of a straight track finite


class Bounds(NamedTuple):
    """ln of the information on ln(beta p), and of the direction's variance in each view.

    `values` is (1 + views, ..., nodes), against ln(beta p) from `first` in even steps.
    """

    first: float
    values: Array

    @classmethod
    def of(
        cls, detector: Detector, fixed: FixedChoices, limits: Any, angle: Any, first_layer: Any
    ) -> "Bounds":
        """For beta p between two limits, and `angle` and `first_layer` that broadcast."""
        low, high = np.log(limits)
        nodes = low + _SPACING * np.arange(-1, np.ceil((high - low) / _SPACING) + 2)
        track = np.exp(nodes), angle[..., None], first_layer[..., None]
        best = exact_resolution(fixed, detector, (), track)
        variance = jnp.moveaxis(jnp.minimum(best.sigma_entry_angle, 1e3), -1, 0) ** 2
        values = jnp.concatenate([best.information[None] + _LEAST_INFORMATION, variance])
        return cls(nodes[0], jnp.log(values))

    def within(self, log_p: Array) -> Array:
        last = self.first + _SPACING * (self.values.shape[-1] - 2 - 1e-9)
        return jnp.clip(log_p, self.first + _SPACING * (1 + 1e-9), last)

    def at(self, rows: slice, log_p: Array) -> tuple[Array, Array]:
        """The values and their slopes at (..., points), by Catmull and Rom's cubics."""
        values, place = self.values[rows], (self.within(log_p) - self.first) / _SPACING - 1
        piece = jnp.floor(place).astype(jnp.int32)
        t = place - piece
        a, b, c, d = (
            jnp.take_along_axis(values[..., k:], piece[None], -1, mode="clip") for k in range(4)
        )
        linear, square, cube = (c - a) / 2, a - 2.5 * b + 2 * c - d / 2, (d - a + 3 * (b - c)) / 2
        slope = (linear + t * (2 * square + 3 * t * cube)) / _SPACING
        return b + t * (linear + t * (square + t * cube)), slope

    def direction(self, log_beta_p: Array) -> tuple[Array, Array]:
        """For a fit at this momentum, in each view: the variance that the hit errors give the
        direction, and the radiation lengths whose scattering does."""
        log_variance, slope = self.at(slice(1, None), log_beta_p)
        total, share = jnp.exp(log_variance), jnp.clip(-slope / 2, 1e-12, 1)
        weakness = jnp.exp(2 * self.within(log_beta_p)) / SCATTERING_CONSTANT**2
        return total * (1 - share), total * share * weakness


class Momentum(NamedTuple):
    """A fitted momentum, as arrays of (..., points).

    Attributes:
        drawn, spread, power: (fitted p / p)^-power, as the likelihood has it, and its error.
        misled: what the unforeseen losses add to ln(fitted p).
    """

    drawn: Array
    spread: Array
    power: Array
    misled: Array

    def log_ratio(self, prior: Any = 0.0) -> Array:
        """ln(fitted p / p), under a prior that falls as p to this power."""
        root = jnp.sqrt(self.drawn**2 + 4 * (prior + _FAINT_PRIOR) / self.power * self.spread**2)
        return self.misled - jnp.log((self.drawn + root) / 2) / self.power

    @property
    def blur(self) -> Array:
        """The width of the Gaussian around `log_ratio`."""
        return _BLURRED * self.spread / jnp.hypot(self.power, self.spread)


class Forecast(NamedTuple):
    """Arrays of (..., points).

    Attributes:
        variance: (views, ...) of the error in the direction at the vertex.
        stated: the variance that the fit gives its direction at the first hit.
        survival: the chance that the particle gets as far as it must.
    """

    momentum: Momentum
    variance: Array
    stated: Array
    survival: Array


@cache
def even_points(dimensions: int, points: int) -> np.ndarray:
    """(dimensions, points) of Sobol's sequence. Each row is the middles of equal intervals."""
    from scipy.stats import qmc  # late, since it is slow to import

    drawn = qmc.Sobol(dimensions, seed=0).random(points).T
    return (drawn.argsort(1).argsort(1) + 0.5) / points


def forecast(
    detector: Detector,
    physics: Physics,
    bounds: Bounds,
    p: Array,
    paths: tuple[Array, Array],
    uniform: np.ndarray,
    least: Any = 0.0,
) -> Forecast:
    """For momenta p at the vertex, and (UNIFORMS, ...) numbers, all of which broadcast.

    `paths` are the (materials, ...) cm from the vertex to the first hit, and from there to the
    last. The particle must cross the share `least` of the second.
    """
    mass = physics.particle.mass * physics.model.energy_loss
    beta_p, whole = p * p / jnp.hypot(p, mass), paths[0] + paths[1]
    strength = (SCATTERING_CONSTANT / beta_p) ** 2
    ahead, along = (radiation_lengths(detector, x) + 1e-30 for x in paths)
    from_hits, matter = bounds.direction(jnp.log(beta_p))

    own = typical = efficiency = jnp.ones(())
    if (tails := physics.model.tails) is not None:
        # The kicks that the hits cannot tell apart act as one, in this much matter.
        matter = matter.mean(0) + ahead
        crossed = (whole * matter / (ahead + along))[None]
        law = tails(materials_of(detector), crossed, mass, p, 0.0).variances[:-1]
        own, typical, efficiency = _with_tails(
            [x[0, 0] / (strength * matter) for x in law], uniform
        )
    softer = -jnp.log(typical) / 2  # in ln(beta p), for which Highland's kicks are the typical ones

    # In a stack the direction diffuses in a hemisphere. Its slowest mode is 4/3 exp(-4/3 variance).
    turning = 4 / 3 * typical * strength * (ahead + along) * (not detector.is_bulk)
    losses = losses_along(detector, physics, p, whole, turning, uniform[2:])
    log_information, fall = bounds.at(slice(1), losses.log_beta_p + softer)
    # A power of the fitted momentum is Gaussian: -2/3 where scattering rules, -2 where errors do.
    power, pull = (2 - jnp.clip(fall[0], -4, 0)) / 3, ndtri(uniform[1])
    spread = power * jnp.exp(-log_information[0] / 2) * jax.lax.rsqrt(efficiency * losses.gain)
    momentum = Momentum(1 + spread * pull * (1 - _BLURRED**2) ** 0.5, spread, power, losses.misled)

    # A fit that takes hit errors for scattering follows them, and does so when they are large.
    capped = 1 - jax.nn.softplus(4 - 4 * momentum.log_ratio()) / 4
    assumed = bounds.within(jnp.log(beta_p) + softer + capped)
    followed, matter = bounds.direction(assumed)
    stated = (followed + matter * SCATTERING_CONSTANT**2 * jnp.exp(-2 * assumed)).mean(0)
    followed += jnp.maximum(followed - from_hits, 0) * np.maximum(pull, 0) ** 2

    share = (ahead + least * along) / (ahead + along)
    needed = share * losses.needed
    turning *= share * jnp.exp(jnp.minimum(needed, 3))
    survival = jnp.exp(-(turning**2) / (turning + np.log(4 / 3))) / (1 + needed**8)
    return Forecast(momentum, followed + own * strength * (matter + ahead), stated, survival)


def widths(
    detector: Detector,
    physics: Physics,
    fixed: FixedChoices,
    track: Any,
    paths: tuple[Array, Array],
) -> tuple[Array, Array, Array]:
    """For each momentum, angle and first layer of `track`: half the central 68.27% range of
    ln(fitted p), the same of the direction in each view, and whether the particle stops."""
    p, angle, first = track
    beta_p = p * p / np.hypot(p, physics.particle.mass)
    bounds = Bounds.of(detector, fixed, (beta_p.min() / 20, 3 * p.max()), angle, first)
    ahead, along = (x[..., None] for x in paths)
    p, uniform = jnp.asarray(p)[None, None, :, None], even_points(UNIFORMS, _TRACKS)
    uniform = uniform.reshape(UNIFORMS, 1, 1, 1, _TRACKS)
    fit = forecast(detector, physics, bounds, p, (ahead, along), uniform, 1.0)
    ones = jnp.ones_like(fit.stated)
    low, high = log_quantiles(CENTRAL[::2], ones, fit.momentum.log_ratio(), fit.momentum.blur)
    variance = fit.variance[None]
    angles = containment(CENTRAL[2] - CENTRAL[0], ones, 0 * variance, variance)
    return (high - low) / 2, jnp.moveaxis(angles, 0, -1), fit.survival.mean(-1) < 0.5


def radiation_lengths(detector: Detector, paths: Array) -> Array:
    """Of (materials, ...) paths, as they scatter."""
    each = zip(paths, materials_of(detector), strict=True)
    return sum(x / one.radiation_length for x, one in each) * detector.scattering_scale**2


def _with_tails(ratios: list[Array], uniform: np.ndarray) -> tuple[Array, Array, Array]:
    """From the variances of Molière's mixture over Highland's: that of this track's first kicks,
    the typical one, and the share of a Gaussian kick's information that is left."""
    chances = np.array([chance for chance, _ in LANDAU_POINTS])
    member = np.searchsorted(chances.cumsum()[:-1], uniform[0])
    own = sum(ratio * (member == k) for k, ratio in enumerate(ratios))
    narrower = ratios[0] / ratios[1]
    efficiency = jnp.polyval(_efficiency(), narrower)
    return own, ratios[0] * jnp.exp((chances[0] - 1) * jnp.log(narrower)), efficiency  # type: ignore[return-value]


@cache
def _efficiency() -> np.ndarray:
    """A cubic for that share, in the ratio of the mixture's two narrowest variances."""
    chances, values = np.array(LANDAU_POINTS).T[..., None, None]
    variances, square = np.linspace(1, 40, 80)[:, None] + values, np.geomspace(1e-3, 1e5, 400)
    density = chances * square / variances * np.exp(-square / variances)
    score = (density * (square / variances - 1)).sum(0) / (density.sum(0) + 1e-300)
    information = (density.sum(0) * score**2).sum(1) / density.sum((0, 2))
    return np.polyfit((variances[0] / variances[1])[:, 0], information, 3)
