"""The one likelihood of the default model: every way that a track goes wrong is a term of it.

A hard kick of each size, a bad point and a sideways step are the events of one bank of filters.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.setup import Options
from jaxtrack.kalman import bank
from jaxtrack.kalman.step import Step
from jaxtrack.numerics import choose, computed_once, log, row

FIRST_MODE = 4.73  # the u at which the longest bending mode equals the hit errors in it
# The bank merges histories, and so takes its curve for sharper than it is. On simulated tracks, the
# intervals' coverage asks for a factor of 0.95 on ln L, and the rms of the pulls for 0.9.
TRUST = 0.93
# The rest were chosen on Geant4 muons other than those that the manual scores.
# For each kind of bad point, its chance and the factor on its variance.
_BAD_CELL, _BAD_HIT, _WILD_HIT = (0.01, 16.0), (1e-3, 64.0), (2.5e-4, 4096.0)
_STEPS_IN_A_CM, _STEP_IN_A_GAP, _STEP_SIZE = 1e-3, 0.1, 0.1  # two chances; a share of the path
# A hard kick is one scatter, at one place in its step. A Gaussian stands best for that with the
# geometric mean of its squared distance from the middle, which is this share of the plain mean.
_ONE_PLACE = 3 / math.e**2
_MEMORY = 4.0  # scattering lengths for which an event has its own filter
_LEAK = 1e-3  # of a bad hit's weight, so that the next event starts from there if it is certain
_LUMP = 0.7  # scattering lengths: kicks that are closer than this show only as their sum
# The score's skewness puts the median of the maximum-likelihood variance too low. Adding its third
# cumulant over six times its variance undoes that (Kenne Pagui, Salvan and Sartori, 2017). In ln s
# that ratio is 0.3 for Gaussian kicks, and less with tails. It fades with the last bending mode.
_CENTRING = 0.25


class WithTails(NamedTuple):
    """At (trials, tracks). `value + constant` is the log-density of the points.

    Attributes:
        centring: the term that makes the peak as often too high as too low.
    """

    value: Array
    constant: Array
    centring: Array


def with_tails(
    options: Options,
    posterior: Posterior,
    log_p: Array,
    *,
    faults: bool = True,
    reversible: bool = True,
) -> WithTails:
    """Against the momentum at the last hit. Without `faults`, only hard kicks can happen.

    A pass that is never differentiated need not be `reversible`.
    """
    (path, slowing), mixture = posterior, options.model.tails
    assert mixture is not None and path.stated is not None
    momentum, mass = slowing.by_step(jnp.exp(log_p))[0], slowing.tables[0].mass
    # The filters are the calm one, four for kicks, and those for bad points. The last is for steps
    # in a bulk. In a stack it follows a bad hit for one more step, as that looks like a kick.
    bad = [_BAD_HIT if path.counts is None else _BAD_CELL] + [_WILD_HIT] * (not options.is_bulk)
    bad, may_step = bad * faults, options.is_bulk and faults
    factors = [1] * 5 + [x for _, x in bad] + [1] * faults
    doubted = 0 if options.is_bulk else len(bad)
    factor = np.array(factors, log_p.dtype).reshape(1, -1, 1, 1)
    kind = np.arange(factor.size).reshape(factor.shape)
    fixed = (kind == 0) + (factor > 1) * (_LEAK if doubted else 1)  # releases, where they are
    fixed = np.where(doubted and kind == kind.max(), 1, fixed).astype(factor.dtype)
    parted = (path.stated.step_size > 0) & (path.counts is not None)
    fixed = jnp.where(may_step & parted & (kind == kind.max()), 0.5, fixed)
    fixing = 0 if path.slopes is not None else 3 if options.coupled else 1  # steps
    series = path.per_step().series().for_trials().for_trials()
    space = series.with_first_errors_times(factor).state_space()

    matter, steps = path.radiation_lengths, path.valid.sum(0)
    coarse = matter * path.length**2 / path.noise()
    sharp = None if path.slopes is None else matter * path.slopes.weight()[1:]
    gap = 0 * path.length if path.gap is None else path.gap
    wider, lossier, _, rate, size = path.stated
    rate, size = choose(size > 0, (rate, size), (_STEPS_IN_A_CM, _STEP_SIZE * path.length))
    step_chance = jnp.minimum(rate * path.length + _STEP_IN_A_GAP * (gap > 0), 0.3)
    # A step within a cell moves its mean by a part, and the next by the rest: a third of the
    # variance each. The step's filter therefore keeps half of its weight, for another such part.
    later = jnp.where(parted, size**2 / 3, 0 * gap)
    stepping = step_chance, jnp.where(parted, later, size**2) + gap**2 / 3, later
    crossed = slowing.paths[1:-1] / lossier, matter / (matter.sum(0) + 1e-30), matter, path.valid
    at_end = slowing.strength(jnp.exp(log_p))  # a unit in which no power of s overflows
    each = space.rows, *computed_once(lambda: (crossed, coarse, sharp, stepping))

    def events(index: Any) -> bank.Events:
        own, crossed, coarse, sharp, stepping = computed_once(lambda: row(each, index))
        paths, share, matter, valid = crossed
        p = computed_once(lambda: momentum(index).reshape(1, 1, *log_p.shape))

        def coarseness() -> Array:
            strength = slowing.strength(p)
            by_slopes = 0 if sharp is None else (strength * sharp).clip(0, 1e9) ** 2
            return jnp.sqrt(jnp.sqrt(strength * coarse + by_slopes + (2 / steps) ** 4))

        x = computed_once(coarseness)
        lump = computed_once(lambda: jnp.sqrt(jnp.sqrt(1 + (_LUMP / x) ** 4)))
        paths = paths[None, :, None] * lump
        law = computed_once(
            lambda: mixture(options.materials, paths, mass, p, share * lump).times(wider)
        )
        calm = computed_once(lambda: law.variances[0] / lump)

        def filters() -> Any:
            hard = [weight / lump for weight in law.weights[1:]]
            others = [y + 0 * x for y, _ in bad] + [may_step * stepping[0] + 0 * x] * faults
            none = 1 - sum(hard)
            chance = [none * (1 - sum(others)), *hard, *(none * y for y in others)]
            extra = [v - law.variances[0] for v in law.variances] + [0 * x] * len(others)
            # A long step shows a kick at once, unless it ends on a strip, which sees only a part.
            shown = x / (2 + 2 * x) if options.coupled else x + jnp.minimum(x, 10) ** 6 / 2
            return chance, extra, jnp.where(fixed > 0, fixed, shown / (shown + _MEMORY))

        *each_filter, release = computed_once(filters)
        chance, extra = computed_once(lambda: [jnp.concatenate(x, 1) for x in each_filter])

        def step(fresh: Any) -> Step:
            # The second hit does not go wild together with the first, as no line would be left.
            is_second = isinstance(index, int)
            now = own.with_errors_times(np.where(is_second & (factor == _WILD_HIT[1]), 1, factor))
            if may_step:
                jump = fresh * stepping[1] + (1 - fresh) * stepping[2]
                jump = jnp.where(kind == kind.max(), jump, 0)
                now = now._replace(jump=jump if own.jump is None else own.jump + jump)
            # Until the start is fixed nothing rules out the widest kicks, and they would blur all.
            fresh = jnp.where((index < fixing) & (kind > 2), 0, fresh)
            kick = computed_once(lambda: calm + fresh * extra)
            if path.counts is None:
                now = now._replace(
                    spread=own.spread * (_ONE_PLACE + (1 - _ONE_PLACE) * calm / (kick + 1e-30))
                )
            return space.step(now, kick)

        fourth = valid * share * (calm / (matter + 1e-20) / at_end) ** 4
        return bank.Events(chance, release, step, fourth[0, 0], doubted)

    longest, room = steps.max().astype(jnp.int32), None
    if options.differentiable:
        longest, room = _longest_of_all(longest), len(path.length) if reversible else None
    value, constant, fourths = bank.log_likelihood(space, events, longest, room)
    # This mean of s gives most weight to the steps that change most with log_p.
    visible = jnp.sqrt(jnp.sqrt(fourths + 1e-30)) * at_end * path.thickness_scale()
    return WithTails(value, constant, _CENTRING * log(1 + visible / FIRST_MODE**4))


@jax.custom_batching.custom_vmap
def _longest_of_all(steps: Array) -> Array:
    """Under a caller's `vmap`, of all its tracks. They then share one loop, which can end early."""
    return steps


_longest_of_all.def_vmap(lambda _, __, steps: (_longest_of_all(steps.max(0)), False))


def usual_strength(options: Options, posterior: Posterior, log_p: Array) -> Array:
    """In each step, of a Gaussian filter that expects ordinary kicks and the smallest hard ones."""
    if options.model.tails is None:
        return posterior.strength(log_p)
    (path, slowing), log_p = options.ample((posterior, log_p))
    p, matter = slowing.profile(jnp.exp(log_p))[0], path.radiation_lengths
    assert path.stated is not None
    paths, mass = slowing.paths[1:-1] / path.stated.energy_loss_scale, slowing.tables[0].mass
    law = options.model.tails(options.materials, paths, mass, p, matter / matter.sum(0))
    (often, seldom, *_), (narrow, wide, *_) = law.times(path.stated.scattering_scale)
    return (often * narrow + seldom * wide) / (often + seldom) / (matter + 1e-20)
