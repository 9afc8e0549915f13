"""Running the estimator on tracks in memory: one call of a device for each block."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.derivatives import derivatives
from jaxtrack.inference.estimator import Estimate, estimate
from jaxtrack.inference.preparation import Block
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.physics.models import Model
from jaxtrack.runtime import estimating, xla
from jaxtrack.runtime.blocks import CPU_LANES, HITS_IN_A_LANE, Lanes, blocks, rooms_for, width_for
from jaxtrack.runtime.devices import find_devices, idle_cores, on_devices
from jaxtrack.runtime.estimating import as_estimated, couples_views, options_for, raw_hits
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

T = TypeVar("T")

TRIALS = 50  # at which a call can give each track's curve


class Task(NamedTuple):
    """One call of a device."""

    options: Options
    lanes: Lanes


class Runner:
    """It sorts, copies and dispatches cleaned tracks, and decides nothing else.

    Args:
        singly: whether each track gets a call of its own, which takes a program of its own.
        changes: to the `Options` that follow from the settings.
    """

    def __init__(
        self, tracks: Tracks, settings: Settings, *, singly: bool = False, **changes: Any
    ) -> None:
        self.tracks, self.settings, self.devices = tracks, settings, find_devices(settings.device)
        self.hits, self.stops = raw_hits(tracks, settings), settings.stops(tracks)
        self.leaves = settings.leaves(tracks)
        self.hypotheses = tuple(settings.hypotheses)
        self.options = replace(options_for(tracks, settings), **changes)
        self.tasks = list(self._tasks(singly))

    def _tasks(self, singly: bool) -> Iterator[Task]:
        counts, detector = self.tracks.n_hits, self.settings.detector
        platform = self.devices[0].platform
        workers = idle_cores() if platform == "cpu" else len(self.devices)
        if self.options.bunching:
            rooms = estimating.rooms_for_cells(self.tracks, self.settings)
        else:
            rooms = rooms_for(counts, max(detector.n_hits, 1), may_be_shorter=detector.is_bulk)
        kinds = 2 * rooms + couples_views(self.tracks, self.settings)
        for kind in np.unique(kinds).tolist():
            options = replace(self.options, room=kind // 2)
            if kind % 2:
                options = replace(options, coupled=True, isotropic=False, precision="float64")
            each = HITS_IN_A_LANE if options.bunching else options.room
            width = 1 if singly else width_for(each, platform, in_cells=options.bunching)
            hits = each * (CPU_LANES if singly and options.bunching else width)
            for lanes in blocks(np.flatnonzero(kinds == kind), counts, width, hits, workers):
                yield Task(options, lanes)

    def of_pieces(self, pieces: Tracks) -> "Runner":
        """With the same compiled code, for parts of these tracks that run forward and go on."""
        run = copy(self)
        run.tracks, run.hits = pieces, raw_hits(pieces, self.settings)
        run.stops = None if self.stops is None else np.zeros(len(pieces), bool)
        run.leaves = np.zeros(len(pieces), bool)
        run.hypotheses = tuple((particle, False) for particle, _ in self.hypotheses)
        run.tasks = list(run._tasks(singly=False))
        return run

    def setup(self, device: Any, detector: Detector | None = None) -> Setup:
        """With another `detector` of the same kind, nothing is compiled anew."""
        settings, physics = self.settings, (self.options.model, self.options.materials)
        hypotheses = _hypotheses(*physics, self.hypotheses, settings.radiation, device)
        return Setup(as_estimated(detector or settings.detector, self.tracks), hypotheses)

    def block(self, lanes: Lanes) -> Block:
        stops = None if self.stops is None else lanes.of(self.stops)
        trials, asked = np.zeros((TRIALS, lanes.width)), np.zeros(lanes.width, bool)
        hits = lanes.flat(self.hits, self.tracks.offsets)
        return Block(hits, stops, trials, asked, lanes.of(self.leaves))

    def run(self, wanted: Callable[[Estimate], T], *arguments: Any, **options: Any) -> T:
        """`of_each_task`, joined in the tracks' own order."""
        parts = self.of_each_task(wanted, *arguments, **options)
        return joined(parts, [lanes.tracks for _, lanes in self.tasks])

    def derivatives(self) -> np.ndarray:
        """(causes, tracks) as `inference.derivatives` gives them."""
        return np.asarray(self.run(lambda found: found, kernel=DERIVATIVES))

    def of_each_task(
        self,
        wanted: Callable[[Estimate], T],
        detector: Detector | None = None,
        trials: np.ndarray | None = None,
        ready: Sequence[Block] | None = None,
        kernel: Kernel | None = None,
    ) -> list[T]:
        """The `wanted` part of the estimates, in arrays whose last axis is the track.

        `trials` are (TRIALS, tracks), and `ready` the tasks' blocks if they have been kept.
        """

        def work(number: int, device: Any) -> T:
            options, lanes = self.tasks[number]
            block = self.block(lanes) if ready is None else ready[number]
            if trials is not None:
                block = block._replace(trials=lanes.of(trials), asked=np.ones(lanes.width, bool))
            used = np.int32(len(lanes.tracks))
            found = (kernel or ESTIMATOR)(options, setups[device], used, block)
            return jax.tree.map(lambda x: np.asarray(x)[..., : len(lanes.tracks)], wanted(found))

        setups = {device: self.setup(device, detector) for device in self.devices}
        return list(on_devices(work, range(len(self.tasks)), self.devices))


def own_row(values: Any, index: Any) -> np.ndarray:
    """Each track's own row of a result whose last axis is the track, in float64."""
    at = np.expand_dims(index, tuple(range(values.ndim - 1)))
    return np.take_along_axis(values, at, 0)[0].astype(float)


def joined(parts: Sequence[T], members: Sequence[np.ndarray]) -> T:
    """One tree from those of the tracks `members`, in the tracks' own order."""
    place = np.argsort(np.concatenate(members))
    if len(place) == 1:
        return parts[0]
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1).take(place, axis=-1), *parts)


@lru_cache(maxsize=64)
def _hypotheses(
    model: Model, materials: Any, named: Any, radiation: bool, device: Any
) -> Hypothesis:
    """Their tables stay on the device, as an event loop needs them again and again."""
    each = [
        Hypothesis(model.range_tables(materials, name, radiation), np.bool_(way))
        for name, way in named
    ]
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *each), device)  # type: ignore[no-any-return]


def _kernel(of_block: Callable[[Options, Setup, Block], Any]) -> Kernel:
    """It also takes the number of lanes that are used."""

    @wraps(of_block)
    def whole(options: Options, setup: Setup, used: Array, block: Block) -> Any:
        return of_block(options, setup, block)

    @wraps(of_block)
    def narrow(options: Options, setup: Setup, used: Array, block: Block) -> Any:
        return _narrow(partial(xla.native_stages(of_block), options, setup), used, block)

    return Kernel(whole, for_cpu=narrow)


def _narrow(function: Callable[[Block], T], used: Array, block: Block) -> T:
    """The first `used` lanes, a few at a time. They then stay in a CPU's cache."""
    if len(block.hits.n) <= CPU_LANES:
        return function(block)
    function = jax.jit(function)  # traced once, for the shapes and for the loop
    hits, lanes = block.hits.values, block._replace(hits=block.hits._replace(values=None))  # type: ignore[arg-type]

    def some(first: Array | int) -> Block:
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, CPU_LANES, -1), lanes)
        return own._replace(hits=own.hits._replace(values=hits))  # type: ignore[no-any-return]

    def add(number: Array, results: T) -> T:
        first = number * CPU_LANES
        paste = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return jax.tree.map(paste, results, function(some(first)))  # type: ignore[no-any-return]

    shapes = jax.eval_shape(function, some(0))
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], len(block.hits.n)), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-used // CPU_LANES), add, blank)  # type: ignore[no-any-return]


ESTIMATOR = _kernel(estimate)
DERIVATIVES = _kernel(derivatives)
