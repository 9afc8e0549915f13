"""The likelihood with the momentum integrated out. Traceable.

The fit's own two passes of trials give the curve, and so the integral. Its derivative is the
posterior mean of that of ln L, which Gauss's rule gives from a few more trials. Only those are
differentiated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxtrack.inference.likelihood import Likelihood
from jaxtrack.inference.trials import TRIALS, Sampled, Scale, sampled
from jaxtrack.physics.slowing import Slowing

_SHARES = 16  # points in each piece of the curve
_NODES = 4  # of Gauss's rule
# Another momentum explains a uniform squeeze all but exactly, so a correction would be free to
# drift that way. This prior holds it. A real map seldom strains a whole track by as much.
_STRAIN = 0.1


def log_integral(likelihood: Likelihood) -> Array:
    """(tracks) of L d ln(beta p), for beta p halfway along the track, over the fit's whole search.

    That prior is flat in the log of the scattering angle, and ends where the track's own errors
    hide all scattering. With any other, a track would gain by a squeeze toward what it favours.
    """
    still = Likelihood(likelihood.options, *jax.lax.stop_gradient(likelihood[1:]))
    scale, posterior = Scale.of(still.posterior), likelihood.posterior

    def at_places(places: Array) -> Array:
        return still.at_last_hit(scale.log_p(places), reversible=False)

    curve = Sampled.through(*sampled(at_places, lambda x: x, jnp.zeros_like, scale.slow))
    start, width = curve.pieces[:, None, 0], curve.pieces[:, None, 1]
    shares = np.arange(_SHARES, dtype=start.dtype)[:, None] / _SHARES
    places = (start + width * shares).reshape(-1, start.shape[-1])
    log_p = jnp.concatenate([scale.log_p(places), posterior.limits()[1][None]])
    places = jnp.concatenate([places, 0 * places[:1] + (TRIALS - 1)])
    terms = curve(places) + jnp.log(_masses(posterior.slowing, log_p))

    nodes, weights = _gauss_rule(places, jax.nn.softmax(jax.lax.stop_gradient(terms), axis=0))
    nodes = jnp.clip(nodes, 0, TRIALS - 1)
    missed = likelihood.at_last_hit(scale.log_p(nodes)) - curve(nodes)
    value = logsumexp(terms, axis=0) + logsumexp(missed + jnp.log(weights + 1e-30), axis=0)
    if likelihood.strain is None:
        return value
    return value - ((likelihood.strain / _STRAIN) ** 2).sum(0) / 2


def _masses(slowing: Slowing, log_p: Array) -> Array:
    """The prior's share of each trial, by the trapezium rule."""
    remaining = None if slowing.remaining is None else slowing.remaining[:1]  # its steps go unused
    half = slowing._replace(paths=slowing.paths / 2, total=slowing.total / 2, remaining=remaining)
    level = -jnp.log(slowing.strength(half.profile(jnp.exp(log_p))[1])) / 2
    edges = jnp.concatenate([level[:1], (level[1:] + level[:-1]) / 2, level[-1:]])
    return jnp.maximum(jnp.diff(edges, axis=0), 1e-15)


def _gauss_rule(x: Array, share: Array) -> tuple[Array, Array]:
    """The nodes and weights for this distribution: the eigenvalues of the recurrence of its
    orthogonal polynomials, and the squares of their vectors' first entries."""
    now, before, link = jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x[0])
    matrix: Any = 0
    for unit in np.eye(_NODES, dtype=x.dtype):
        centre = (share * x * now**2).sum(0)
        below = np.outer(unit, np.append(unit[1:], unit[:1] * 0))
        matrix += centre[:, None, None] * np.diag(unit) + link[:, None, None] * (below + below.T)
        new = (x - centre) * now - link * before
        link = jnp.sqrt((share * new**2).sum(0) + 1e-12)
        now, before = new / link, now
    nodes, vectors = jnp.linalg.eigh(jnp.nan_to_num(matrix))
    return nodes.T, vectors[:, 0].T ** 2
