"""What a Gaussian filter at the best momentum says of a track. None of it changes the momentum.

A first pass shows the outliers, the breaks and the hard kicks that the bank has weighed. A second,
which foresees them, gives the directions, the chi-square and the goodness of fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxtrack.inference.goodness import Goodness, goodness_of
from jaxtrack.inference.preparation import Prepared
from jaxtrack.inference.setup import Options
from jaxtrack.inference.trajectory import Evidence, Trajectory, follow
from jaxtrack.measurements.path import Path
from jaxtrack.numerics import computed_once, pad, pick, row, running_sum

# A good hit has a squared pull above this once in 10^4 times, with one to four measurements. It is
# also where a 1% chance of lying anywhere within ten errors becomes the likelier explanation.
_THRESHOLD = (15.1, 18.4, 21.1, 23.5)
_BREAK = 1.4  # times that threshold, which a step exceeds by chance a few times in a million
_KINK = 100  # the rival explanation is a kick of this many times the usual variance
_NEARBY = 3  # points on each side, whose residuals one cause can raise
_HARD_PULL, _KINK_PULL = 3.5, 7.0  # standard deviations of a kick, hit errors included


class Kink(NamedTuple):
    """Its distance from the first hit in cm, and its angle in rad. NaN if there is none."""

    at: Array
    angle: Array


class Faults(NamedTuple):
    """Points that lie off their track, and those that come after a break."""

    outliers: Bool[Array, "points tracks"]
    breaks: Bool[Array, "points tracks"]


class Diagnosis(NamedTuple):
    """Only a model with tails has more than the trajectory."""

    trajectory: Trajectory
    kink: Kink | None = None
    goodness: Goodness | None = None
    faults: Faults | None = None


class _Foreseen(NamedTuple):
    """The factor on each point's errors, and the variances of each step's jump and hard kick."""

    factor: Array
    jump: Array
    kick: Array


def diagnose(options: Options, track: Prepared, strength: Array) -> Diagnosis:
    """`strength` is that of the usual kicks in each step."""
    path, ends, strength = jax.lax.stop_gradient((track.path, track.ends, strength))
    (hits, n), real = track.hits, track.hits.real
    members = jnp.where(real, 1.0 if hits.members is None else hits.members, 0)
    marked = None if path.jump is None else pad(path.jump[:, 0] > 0, 1, 0)
    if not options.model.tails:
        trajectory = follow(path, strength, ends, n, paraxial=options.paraxial).trajectory
        breaks = None if marked is None else marked.sum(0)
        return Diagnosis(trajectory._replace(n_hits=members.sum(0), n_breaks=breaks))

    path, ends, strength = computed_once(lambda: options.ample((path, ends, strength)))

    def one_pass(foreseen: _Foreseen, _: None) -> Any:
        known = path.with_variances_times(foreseen.factor, shared=False)
        if options.is_bulk:
            known = known._replace(jump=foreseen.jump + (0 if path.jump is None else path.jump))
        kicks = strength * path.radiation_lengths + foreseen.kick
        trajectory, evidence, pulls = follow(
            known.per_step(), kicks, ends, n, paraxial=options.paraxial
        )
        foreseen, faults, kink = _judged(options, path, strength, evidence, real)
        return foreseen, (faults, kink, trajectory, pulls)

    nothing = _Foreseen(jnp.ones_like(path.variance[:, :1]), 0 * path.length, 0 * path.length)
    passes = jax.lax.scan(one_pass, nothing, length=2)[1]
    (faults, kink), (trajectory, pulls) = row(passes[:2], 0), row(passes[2:], 1)
    faults = faults if marked is None else faults._replace(breaks=faults.breaks | marked)
    counted = (pulls != 0) & ~(faults.outliers | faults.breaks)[:, None]
    if path.coordinates is not None:  # the first four only fix the start
        before = running_sum(path.coordinates.valid.sum(1)) - path.coordinates.valid.sum(1)
        counted &= (before >= 4)[:, None]
    goodness = goodness_of(pulls[2:], counted[2:])

    # A cell that is off only loses weight, since most of its hits are good.
    strays = faults.outliers if hits.count is None else faults.outliers & (hits.count == 1)
    trajectory = trajectory._replace(
        n_hits=jnp.where(strays, 0, members).sum(0),
        n_breaks=faults.breaks.sum(0) if options.is_bulk else None,
        ndf=trajectory.ndf - (strays * _measured(path)).sum(0),
    )
    if track.cells is not None and track.overhang is not None:
        trajectory = _of_hits(options, track, trajectory, strength, n - strays.sum(0))
        kink = kink._replace(at=kink.at + track.overhang[0])
    return Diagnosis(trajectory, kink, goodness, faults)


def _of_hits(
    options: Options, track: Prepared, of_cells: Trajectory, strength: Array, cells: Array
) -> Trajectory:
    """Add the scatter of hits within their cells, and the path beyond the end cells' middles."""
    assert track.cells is not None and track.overhang is not None
    path, scatter = track.path, track.cells.hits.scatter
    rate = strength * path.radiation_lengths / path.length
    mean_rate = (rate * path.length).sum((0, 1)) / of_cells.length
    within = options.views * (of_cells.n_hits - cells) * scatter.counts
    at_ends = jnp.stack([rate[0, 0], pick(rate[:, 0], track.hits.n - 2)])
    return of_cells._replace(
        length=of_cells.length + track.overhang.sum(0),
        chi2=of_cells.chi2 + within * scatter.chi2 / (1 + mean_rate * scatter.response),
        ndf=of_cells.ndf + within,
        end_variances=of_cells.end_variances + at_ends * track.overhang,
    )


def _judged(
    options: Options, path: Path, strength: Array, evidence: Evidence, real: Array
) -> tuple[_Foreseen, Faults, Kink]:
    """Each fault is held against a kink, which explains some of the same residuals."""
    score, precision = evidence.hits
    misfit = computed_once(lambda: (score**2 / (precision + 1e-30)).sum(1) * real)
    measured = _measured(path)
    threshold = jnp.asarray(_THRESHOLD, misfit.dtype)[measured - 1]
    rival = computed_once(lambda: _kink_gain(path, strength, evidence))
    # If the stated hit error is too small, every pull is large: judge against the track's own.
    typical = jnp.maximum(jnp.minimum(misfit, 5 * measured).sum(0) / (measured * real).sum(0), 1)
    outliers = (misfit > threshold * typical) & (misfit > rival + threshold / 4)
    outliers &= misfit > 0.6 * _largest(misfit, 1)

    breaks, jump = jnp.zeros_like(real), evidence.steps.along((1, 0))
    if options.is_bulk:
        unmarked = path.valid if path.jump is None else path.valid * (path.jump == 0)
        step = pad((jump.score**2 / (jump.precision + 1e-30) * unmarked).sum(1), 1, 0)
        step = computed_once(lambda: step)
        other = jnp.maximum(
            1.5 * _largest(misfit, _NEARBY), _largest(rival, _NEARBY) + threshold / 4
        )
        least = jnp.maximum(other, _BREAK * threshold * typical)
        breaks = computed_once(lambda: (step > least) & (step == _largest(step, _NEARBY)))
        outliers &= ~_largest(breaks, _NEARBY)
    outliers = computed_once(lambda: outliers)

    kick = evidence.of_kicks(path.lever)
    angle = kick.score / (kick.precision + 1e-30)
    explained = _largest(outliers | breaks, _NEARBY - 1)
    significance = (angle * kick.score * path.valid).sum(1) * ~(explained[1:] | explained[:-1])
    significance, square = computed_once(lambda: (significance, (angle**2).sum(1)))
    # A hard kick belongs to the model. Unforeseen, it would pull the next points all one way.
    hard = (significance > _HARD_PULL**2) & (significance == _largest(significance, 1))
    foreseen = _Foreseen(
        jnp.where(outliers, 100 * misfit, 1)[:, None],
        jnp.where(breaks[1:, None], (10 * path.length) ** 2, 0),
        jnp.where(hard, square, 0)[:, None],
    )
    return foreseen, Faults(outliers, breaks), _hardest_kink(path, significance, square)


def _hardest_kink(path: Path, significance: Array, square: Array) -> Kink:
    """The most significant kick, if it is a hard one. It lies toward its likelier neighbour."""
    step, padded = significance.argmax(0), pad(significance, 1, 1)
    before, top, after = (pick(padded, step + k) for k in range(3))
    toward = (after - before) / (2 * (2 * top - before - after) + 1e-30) * (path.counts is not None)
    place = running_sum(path.length) - path.lever + toward * path.length
    kink = pick(Kink(place[:, 0], jnp.sqrt(square)), step)
    return jax.tree.map(lambda x: jnp.where(top > _KINK_PULL**2, x, jnp.nan), kink)


def _measured(path: Path) -> Array:
    """How many numbers each hit gives."""
    views = path.rise.shape[1]
    count = views if path.coordinates is None else path.coordinates.valid.sum(1)
    count += 0 if path.slopes is None else views * path.slopes.valid[:, 0]
    return jnp.asarray(count, jnp.int32)


def _kink_gain(path: Path, strength: Array, evidence: Evidence) -> Array:
    """How much of the chi-square a hard kick on either side of each hit would explain."""
    # Not the local variance: a fit explains an outlying last hit by a particle that stops there.
    extra = _KINK * jnp.where(path.valid > 0, strength, jnp.inf).min(0) * path.radiation_lengths

    def gain(place: Array) -> Array:
        kick = evidence.of_kicks(place)
        return (extra * kick.score**2 / (1 + extra * kick.precision)).sum(1)

    reach = jnp.sqrt(3 * path.spread)
    places = (jnp.clip(path.lever + side * reach, 0, path.length) for side in (-1, 1))
    in_step = pad(jnp.maximum(*map(gain, places)), 1, 1)
    return jnp.maximum(in_step[:-1], in_step[1:])


def _largest(values: Array, reach: int) -> Array:
    """Within this many rows of each."""
    padded = pad(values, reach, reach)
    largest = padded[: len(values)]
    for shift in range(1, 2 * reach + 1):
        largest = jnp.maximum(largest, padded[shift : shift + len(values)])
    return largest
