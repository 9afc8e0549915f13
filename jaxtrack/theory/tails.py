"""The Cramér-Rao bound under scattering with tails, from the scores of simulated tracks.

The score is the slope of a track's log-likelihood in ln p at the true momentum. That likelihood is
approximate, so the information is the square of its mean curvature over the score's variance
(Godambe's). Tracks are simulated on the host, so this is not traceable.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import prepare
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.tails import with_tails
from jaxtrack.measurements.hits import FlatHits, RawHits
from jaxtrack.numerics import row
from jaxtrack.physics.models import Model
from jaxtrack.simulation.run import Simulation
from jaxtrack.theory.gaussian import Resolution
from jaxtrack.tracks.container import Tracks

_LANES, _STEP = 64, 1e-3  # tracks in a call; in ln p, for the curvature
_LEAST_USABLE = 0.9  # the share of tracks below which the rest no longer stand for them all


class SimulatedResolution(NamedTuple):
    """The best momentum resolution under scattering with tails, as `resolution` gives it.

    These are NumPy arrays with the shape of the momenta. They are NaN where the particle stops, or
    where over a tenth of the tracks stop or turn back.

    Attributes
    ----------
    sigma_p_over_p, information, fisher_matrix : array
        As in `Resolution`.
    error, information_error : array
        The Monte Carlo errors of the first two.
    gaussian : Resolution
        The exact result without tails, which also has position and angle.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> planes = jt.Detector.stack(
    ...     z=range(0, 120, 10), thickness=0.03, material="silicon", sigma=1e-6, particle="muon"
    ... )
    >>> best = jt.theory.resolution(planes, 5000, model="moliere", tracks=500)
    >>> bool(best.error < best.sigma_p_over_p / 10)
    True
    """

    sigma_p_over_p: np.ndarray
    error: np.ndarray
    information: np.ndarray
    information_error: np.ndarray
    fisher_matrix: np.ndarray
    gaussian: Resolution


class Experiment(NamedTuple):
    """What is simulated. The fields are the options of `resolution`, checked."""

    detector: Detector
    model: Model
    particle: str
    radiation: bool
    views: int
    unknown_sigma: bool
    tracks: int
    seed: int

    def resolution(self, gaussian: Resolution, *track: np.ndarray) -> SimulatedResolution:
        """At each momentum, angle and first layer of `track`, all with the same random numbers."""
        information = np.where(gaussian.stops, np.nan, 0.0)
        spread = information.copy()
        matrix = np.zeros(gaussian.fisher_matrix.shape) + information[..., None, None]
        for index in map(tuple, np.argwhere(~gaussian.stops & (gaussian.information > 0))):
            p, angle, first = (np.broadcast_to(x, information.shape)[index] for x in track)
            own = self._replace(detector=_from_layer(self.detector, int(np.ceil(first))))
            both = p, p * np.exp(_STEP)
            at, up = np.hstack([[own.scores(x, y) for y in both] for x in own.simulate(p, angle)])
            curvatures = (at - up)[:, 0] / _STEP
            information[index], spread[index], matrix[index] = information_of(at, curvatures)
        with np.errstate(divide="ignore"):
            bound = information**-0.5
        error = np.where(information == 0, 0, bound) ** 3 * spread / 2
        return SimulatedResolution(bound, error, information, spread, matrix, gaussian)

    def simulate(self, p: float, angle: float = 0.0) -> Iterator[Tracks]:
        """The bound is that of scattering alone, so the energy loss is the mean one."""
        return Simulation(
            self.detector,
            p,
            tracks=self.tracks,
            seed=self.seed,
            direction=(np.sin(angle), 0, np.cos(angle)),
            particle=self.particle,
            model=replace(self.model, straggling=False),
            radiation=self.radiation,
            views=self.views,
            paraxial=False,
        ).chunks(mark_stops=True)

    def scores(self, tracks: Tracks, p: float) -> np.ndarray:
        """(tracks, 1 or 2) slopes in ln p and ln sigma. NaN for one that stops or turns back."""
        detector, materials = self.detector, materials_of(self.detector)
        options = replace(Options.of(detector, self.model, self.views), room=detector.n_hits)
        tables = self.model.range_tables(materials, self.particle, self.radiation)
        setup, blocks = Setup.of(detector, [Hypothesis(tables, np.False_)]), []
        columns: dict[str, Any] = tracks.hit_columns
        slopes = [columns[name] for name in ("tx", "ty") if name in columns]
        both = np.stack([slopes[0], slopes[-1]], axis=1) if slopes else None
        flat = RawHits(tracks.points, u=columns.get("u"), slopes=both)  # type: ignore[arg-type]
        for start in range(0, len(tracks), _LANES):
            lanes = np.minimum(start + np.arange(_LANES), len(tracks) - 1)
            first, n = (x[lanes].astype(np.int32) for x in (tracks.offsets, tracks.n_hits))
            rows = first[0] + np.arange(_LANES * detector.n_hits)
            own = jax.tree.map(lambda x: x.take(rows, axis=0, mode="clip"), flat)  # noqa: B023
            hits = FlatHits(own, first - first[0], n)
            blocks.append(_scores(options, self.unknown_sigma, setup, hits, np.float64(p)))
        scores = np.concatenate(blocks)[: len(tracks)]
        return scores if tracks.stops is None else np.where(tracks.stops[:, None], np.nan, scores)


def information_of(scores: np.ndarray, curvatures: np.ndarray) -> tuple[float, float, Any]:
    """The information on ln p, its statistical error, and the Fisher matrix."""
    usable = np.isfinite(scores.sum(1) + curvatures)
    if usable.mean() < _LEAST_USABLE:
        return np.nan, np.nan, np.nan
    scores = scores[usable] - scores[usable].mean(0)
    factor = max(curvatures[usable].mean(), 0) / (scores[:, 0].var(ddof=1) + 1e-300)
    scores[:, 0] *= factor
    matrix = scores.T @ scores / (len(scores) - 1)
    # What a change of the hit errors can mimic says nothing of the momentum.
    own = scores[:, 0] - scores[:, 1:] @ (matrix[0, 1:] / (matrix[-1, -1] + 1e-30))
    influence = own**2 + 2 * (factor * curvatures[usable] - scores[:, 0] ** 2)
    return own.var(ddof=1), influence.std() / np.sqrt(len(own)), matrix


def _from_layer(detector: Detector, first: int) -> Detector:
    """The detector without the hits ahead of this layer."""
    if not first:
        return detector
    if detector.is_bulk:
        return detector.replace(length=detector.length - first * detector.pitch)
    return detector.replace(active=[on and n >= first for n, on in enumerate(detector.active)])


@partial(jax.jit, static_argnums=(0, 1))
def _scores(options: Options, unknown_sigma: bool, setup: Setup, hits: FlatHits, p: Array) -> Array:
    # Without tails no hit is taken for a stray, and these tracks have none.
    track = prepare(replace(options, model=replace(options.model, tails=None)), setup, hits)
    posterior, p = Posterior.of(track.path, *row(setup.hypotheses, 0)), jnp.full(hits.n.shape, p)
    shortfall = posterior.slowing.arrival(p)[1]

    def log_likelihood(shift: Array) -> Array:
        path = track.path.with_variances_times(jnp.exp(2 * shift[1:].sum()))
        log_p = jnp.log(posterior.slowing.arrival(p * jnp.exp(shift[0]))[0])[None]
        value, constant, _ = with_tails(options, posterior._replace(path=path), log_p, faults=False)
        return (value + constant)[0]

    usable = (track.status == Status.ok) & (track.hits.n == track.points.n) & (shortfall < 1e-9)
    return jnp.where(
        usable[:, None], jax.jacfwd(log_likelihood)(jnp.zeros(1 + unknown_sigma)), jnp.nan
    )
