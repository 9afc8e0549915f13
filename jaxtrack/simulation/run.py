"""Seeded tracks for any detector. docs/simulation.md describes the models."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import count, numbers
from jaxtrack.physics.conversion import checked_energy
from jaxtrack.physics.particles import Particle, is_photon
from jaxtrack.simulation.matter import Matter
from jaxtrack.simulation.models import NORMALS, UNIFORMS, Setup
from jaxtrack.simulation.photons import converted
from jaxtrack.simulation.random import draw, splitmix
from jaxtrack.simulation.readout import READOUT_NORMALS, Readout, as_measured, readout_of, recorded
from jaxtrack.simulation.shared_error import shared_error
from jaxtrack.simulation.steps import Steps, behind, steps_of
from jaxtrack.simulation.transport import transport
from jaxtrack.tracks.container import Tracks, offsets_of

MAX_TRACKS = 100_000_000
MAX_HITS_IN_MEMORY = 1_000_000_000
MOMENTUM_LIMITS = {"low": 1e-3, "high": 1e7}
CHUNK_STEPS = 2**19


def simulate(
    detector: DetectorLike,
    momentum: ArrayLike,
    *,
    tracks: int | None = None,
    seed: int = 0,
    particle: str | int | Particle | None = None,
    model: str = "moliere",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    direction: ArrayLike | None = None,
    mark_stops: bool = False,
) -> Tracks:
    """Simulate tracks that start at x = y = 0, at their first hit, or photons that convert.

    Parameters
    ----------
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float or (tracks,) array
        At the first hit, in MeV/c. It becomes `p_true`.
    tracks : int, optional
        How many. By default, as many as there are momenta or directions.
    seed : int
        Track number i depends on this and on i, not on the other tracks.
    particle : str or int, optional
        A name or PDG code. By default, the detector's. With "photon", `momentum`, `tracks` and
        `direction` are those of photons. Each gives two tracks with one `event`, whose `p_true` is
        that at the vertex.
    model : {"moliere", "gaussian", "paper"}
        What matter does to the particle.
    radiation : bool
        Whether electrons and muons radiate.
    views : {2, 1}
        1 confines tracks to the x-z plane.
    paraxial : bool
        The small-angle picture, with hits at exact z and slopes that add.
    direction : (3,) or (tracks, 3) array, optional
        At the first hit. By default along z.
    mark_stops : bool
        Record in `stops` which particles ran out of energy. A fit will then use that.

    Returns
    -------
    Tracks
        In cm. A strip's hit has NaN for the x or y that it lacks. The `hit_columns` hold the `u` of
        stereo strips, and the slopes `tx` and `ty`, if the detector gives any.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> jt.simulate("silicon", 100, tracks=20, seed=1, model="gaussian")
    Tracks(20 tracks, 1120 hits in xyz, cm)
    """
    run = Simulation(
        detector,
        momentum,
        tracks=tracks,
        seed=seed,
        particle=particle,
        model=model,
        radiation=radiation,
        views=views,
        paraxial=paraxial,
        direction=direction,
    )
    capacity = len(run) * int(run.steps.hit.sum())
    if capacity > MAX_HITS_IN_MEMORY:
        raise InputError(
            f"{capacity} hits are too many to hold: use the command jaxtrack simulate."
        )
    points = np.empty((capacity, 3))  # pages that short tracks leave untouched cost nothing
    counts, stops, filled = np.empty(len(run), int), np.empty(len(run), bool), 0
    columns: dict[str, np.ndarray] = {}
    for chunk in run.chunks(mark_stops=True):
        columns = columns or {name: np.empty(capacity) for name in chunk.hit_columns}
        for name, values in chunk.hit_columns.items():
            columns[name][filled : filled + len(values)] = values
        points[filled : filled + len(chunk.points)] = chunk.points
        counts[chunk.keys["track_id"]], stops[chunk.keys["track_id"]] = chunk.n_hits, chunk.stops
        filled += len(chunk.points)
    result = Tracks(points[:filled], offsets_of(counts), axes=run.axes, p_true=run.momentum.copy())
    columns = {name: values[:filled] for name, values in columns.items()}
    result = replace(result, keys=run.keys(np.arange(len(run))))
    return replace(result, stops=stops if mark_stops else None, hit_columns=columns)


class Simulation:
    """A checked request for tracks, which makes them in chunks. The arguments are `simulate`'s.

    With `depth`, each track starts at x = y = 0 that many cm behind the detector's face.
    Photons convert early enough for `least_hits`.
    """

    def __init__(
        self,
        detector: DetectorLike,
        momentum: ArrayLike,
        *,
        tracks: int | None,
        seed: int,
        direction: ArrayLike | None,
        particle: Any,
        depth: np.ndarray | None = None,
        least_hits: int = 1,
        **options: Any,
    ) -> None:
        self.detector = get_detector(detector).replace()
        self.photons = is_photon(particle)
        self.setup = Setup.checked(self.detector, "e" if self.photons else particle, **options)
        self.axes = "xyz" if self.setup.views == 2 else "xz"
        self.state = _seeds(seed).generate_state(1, np.uint64)[0]
        p = numbers(momentum, "The momentum in MeV/c", **MOMENTUM_LIMITS)
        heading = self.setup.heading(direction)
        asked = () if tracks is None else (count(tracks, "tracks", high=MAX_TRACKS),)
        shapes = {p.shape, heading.shape[:-1], asked} - {()} or {(1,)}
        if len(shapes) > 1 or p.ndim > 1 or (0,) in shapes:
            raise InputError("Give one momentum and one direction, or one of each for every track.")
        self.momentum = np.broadcast_to(p, shapes.pop())
        self.heading = np.broadcast_to(heading, (len(self), 3))
        if self.photons:
            photons = checked_energy(self.momentum), self.heading, _seeds(seed), least_hits
            self.momentum, self.heading, depth = converted(self.detector, self.setup, *photons)
        substeps = 1 if self.setup.model.thin_scatterers else None
        self.depth, from_face = depth, depth is not None
        self.steps, materials = steps_of(
            self.detector, self.detector.n_hits, substeps, from_face=from_face
        )
        self.matter = self.setup.matter(materials)
        self.readout = readout_of(self.detector, self.setup.views)

    def __len__(self) -> int:
        return len(self.momentum)

    def keys(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        return {"event": ids // 2, "track_id": ids} if self.photons else {"track_id": ids}

    def chunks(self, *, mark_stops: bool = False) -> Iterator[Tracks]:
        """The tracks in order. Only a few chunks exist at a time."""
        # The width depends on the detector alone, so one compiled program makes the same bits.
        lanes = min(1024, 2 ** max(0, (CHUNK_STEPS // len(self.steps.hit)).bit_length() - 1))
        workers = min(8, os.cpu_count() or 1)
        pending: deque[Future[Tracks]] = deque()
        with ThreadPoolExecutor(workers) as pool:
            for first in range(0, len(self), lanes):
                pending.append(pool.submit(self._chunk, first, lanes, mark_stops))
                if first == 0 or len(pending) > workers:  # the first compiles for all
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def _chunk(self, first: int, lanes: int, mark_stops: bool) -> Tracks:
        ids = np.minimum(np.arange(first, first + lanes), len(self) - 1)
        size, length = self.detector.shared_sigma, self.detector.shared_length
        shared = None if size is None else (size, length)
        geometry = (self.steps, self.matter, self.detector.correlation, shared, self.readout)
        with jax.enable_x64(True):
            starts = self.momentum, self.heading, self.depth
            starts = jax.tree.map(lambda x: x[ids], starts)
            block = _block(self.setup, *geometry, self.state, ids, *starts)
            rows, exists, stopped = (np.asarray(part)[: len(self) - first] for part in block)
        ids = ids[: len(rows)]
        points, columns = as_measured(self.readout, rows, exists, self.setup.views)
        return Tracks(
            points,
            offsets_of(exists.sum(axis=1)),
            keys=self.keys(ids),
            axes=self.axes,
            p_true=self.momentum[ids],
            stops=stopped if mark_stops else None,
            hit_columns=columns,
        )


def uniform_momenta(limits: list[float], tracks: int, seed: int) -> np.ndarray:
    """Momenta spread evenly between two limits. More tracks only add to the same ones."""
    checked = numbers(limits, "The momentum in MeV/c", **MOMENTUM_LIMITS)
    if len(checked) != 2 or checked[0] > checked[1]:
        raise InputError("Give a range of momentum as LOW:HIGH, with the lower one first.")
    random = np.random.default_rng(_seeds(seed).spawn(1)[0])
    return random.uniform(checked[0], checked[1], count(tracks, "tracks", high=MAX_TRACKS))


def _seeds(seed: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(count(seed, "seed", low=0, high=2**128))


@partial(jax.jit, static_argnums=0)
def _block(
    setup: Setup,
    steps: Steps,
    matter: Matter,
    correlation: Array,
    shared: tuple[Array, Array] | None,
    readout: Readout | None,
    state: Array,
    ids: Array,
    momentum: Array,
    heading: Array,
    depth: Array | None,
) -> tuple[Array, ...]:
    def one(stream: Array, p: Array, along: Array, start: Array | None) -> tuple[Array, ...]:
        random = partial(draw, stream, normals=NORMALS, uniforms=UNIFORMS)
        own = steps if start is None else behind(steps, start)
        hits, exists, stopped, passage = transport(
            setup, own, matter, correlation, p, along, random, with_passage=readout is not None
        )
        exists &= own.hit
        points = jnp.stack(hits, axis=-1)
        if shared is not None:  # from a stream of its own, so that the rest stays as it was
            normal = draw(~stream, jnp.arange(len(points)), normals=4, uniforms=0)[0][:3]
            points += shared_error(setup, steps, *shared, jnp.stack(normal, -1, dtype=float))
        if readout is None:
            return points, exists, stopped
        at = jnp.flatnonzero(steps.hit, size=len(readout.sigma_depth))
        points, exists, passage = jax.tree.map(lambda x: x[at], (points, exists, passage))
        # Only a bulk has a shared error, so its stream is free here.
        normal = draw(~stream, jnp.arange(len(points)), normals=4, uniforms=0)[0]
        errors = jnp.stack(normal[:READOUT_NORMALS], -1, dtype=float)
        return recorded(readout, points, passage, errors, setup.views), exists, stopped

    return jax.vmap(one)(splitmix(state, ids), momentum, heading, depth)
