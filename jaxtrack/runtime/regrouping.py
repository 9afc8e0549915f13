"""Running the stages of the estimator on many tracks, in blocks that are made anew for each.

Averaging shortens tracks, and only some need another round. So between stages the tracks wait on
the host, in trees of NumPy arrays whose last axis is the track.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.tails import sample_likelihood
from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import row
from jaxtrack.runtime import xla
from jaxtrack.runtime.blocks import CPU_LANES, Lanes, Ragged, Shapes, blocks, single_lanes
from jaxtrack.runtime.devices import on_devices, placed
from jaxtrack.runtime.kernel import Kernel

T = TypeVar("T")

_SHAPES: dict[Any, Shapes] = defaultdict(Shapes)  # of each stage, with its options
_FEW_TRACKS, _EVENT_LOOP = 3, 25  # after so many fits of so few in a row, many more will follow
_SMALL_FITS: Counter[Options] = Counter()


class Regrouping:
    """The `Runner` of `jaxtrack.fit`. It sorts, pads and dispatches, and decides nothing else."""

    def __init__(self, options: Options, setup: Setup, devices: list[Any]) -> None:
        self.options, self.devices, self._singly = options, devices, False
        self.setups = {device: placed(setup, device) for device in devices}

    def expect(self, tracks: int) -> None:
        """Note the size of a fit. An event loop gets kernels of one lane, which compile anew."""
        few = tracks <= _FEW_TRACKS and self.devices[0].platform == "cpu"
        _SMALL_FITS[self.options] = _SMALL_FITS[self.options] + 1 if few else 0
        self._singly = _SMALL_FITS[self.options] > _EVENT_LOOP

    def reserve(self, stage: Callable[..., Any], length: int) -> None:
        """Let the next passes of a stage, whose tracks will differ, share one compilation."""
        _SHAPES[stage, self.options].reserve(length)

    def with_detector(self, detector: Detector) -> "Regrouping":
        """The same runner with other numbers, which needs no compilation."""
        other = copy(self)
        other.setups = {key: own._replace(detector=detector) for key, own in self.setups.items()}
        return other

    def once(self, stage: Callable[..., T], *tracks: Any) -> T:
        return self._run(stage, tracks, self._lengths(stage, tracks))

    def repeat(self, stage: Callable[..., tuple[T, Any, Any]], choices: Any, *tracks: Any) -> T:
        lengths = self._lengths(stage, (choices, *tracks))  # later rounds compile nothing new
        result, choices, again = self._run(stage, (choices, *tracks), lengths)
        parts, members = [result], [np.arange(len(again))]
        while again.any():
            choices, tracks = _selected((choices, tracks), np.flatnonzero(again))
            members.append(members[-1][again])
            result, choices, again = self._run(stage, (choices, *tracks), lengths)
            parts.append(result)
        return joined(parts, members)

    def _lengths(self, stage: Callable[..., Any], tracks: Any) -> np.ndarray | None:
        """Of the blocks. None if each track goes alone."""
        return None if self._singly else _SHAPES[stage, self.options].lengths_for(_counts(tracks))

    def _run(self, stage: Callable[..., T], tracks: Any, lengths: np.ndarray | None) -> T:
        counts, skips_padding = _counts(tracks), stage is sample_likelihood
        if lengths is None:
            todo = single_lanes(counts)
        else:
            todo = list(blocks(counts, lengths, self.devices[0].platform, by_count=skips_padding))

        def work(lanes: Lanes, device: Any) -> T:
            used, block = np.int32(lanes.used), _block(tracks, lanes)
            result = kernel_of(stage)(self.options, self.setups[device], used, *block)
            return jax.tree.map(lambda x: np.asarray(x)[..., : lanes.used], result)

        parts = list(on_devices(work, todo, self.devices))
        return joined(parts, [lanes.tracks[: lanes.used] for lanes in todo])


def joined(parts: Sequence[T], members: Sequence[np.ndarray]) -> T:
    """One tree from those of the tracks `members`. A track's last part is the one that counts."""
    if len(parts) == 1 and len(members[0]) == 1:  # as in an event loop
        return jax.tree.map(_without_padding, parts[0], is_leaf=_has_rows)
    tracks = np.concatenate(members)
    place = np.empty(tracks.max() + 1, int)
    place[tracks] = np.arange(len(tracks))
    in_order = np.array_equal(place, np.arange(len(tracks)))
    first_has_all = np.array_equal(members[0], np.arange(len(place)))

    def join(*arrays: np.ndarray, rows: int | None = None) -> np.ndarray:
        if rows is not None:
            arrays = tuple(_with_rows(x, rows) for x in arrays)
        if not first_has_all:
            whole = np.concatenate(arrays, axis=-1)
            return whole if in_order else whole.take(place, axis=-1)
        whole = arrays[0] if len(arrays) == 1 else arrays[0].copy()
        for later, which in zip(arrays[1:], members[1:], strict=True):
            whole[..., which] = later
        return whole

    def join_any(*each: Any) -> Any:
        if not _has_rows(each[0]):
            return join(*each)
        n = join(*(x.n for x in each))
        values = jax.tree.map(partial(join, rows=max(n.max(), 1)), *(x.values for x in each))
        return Rows(values, n)  # type: ignore[arg-type]

    return jax.tree.map(join_any, *parts, is_leaf=_has_rows)


@cache
def kernel_of(stage: Callable[..., Any]) -> Kernel:
    """It takes (options, setup, the number of lanes that are used, *tracks)."""

    @wraps(stage)
    def whole(options: Options, setup: Setup, used: Array, *tracks: Any) -> Any:
        return stage(options, setup, *tracks)

    @wraps(stage)
    def narrow(options: Options, setup: Setup, used: Array, *tracks: Any) -> Any:
        return _in_narrow_blocks(partial(xla.native_routine(stage), options, setup), tracks, used)

    return Kernel(whole, for_cpu=narrow)


def _in_narrow_blocks(function: Callable[..., T], tracks: Any, used: Array) -> T:
    """Apply a function to the first `used` lanes, a few at a time. They then stay in the cache, and
    fewer of them wait for one that is slow to converge."""
    lanes = jax.tree.leaves(tracks)[0].shape[-1]
    if lanes <= CPU_LANES:
        return function(*tracks)
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def some(first: Array | int) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, CPU_LANES, -1), tracks)

    def add(number: Array, results: T) -> T:
        first = number * CPU_LANES
        paste = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return jax.tree.map(paste, results, function(*some(first)))

    shapes = jax.eval_shape(function, *some(0))
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], lanes), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-used // CPU_LANES), add, blank)


def _block(tracks: T, lanes: Lanes) -> T:
    own = lanes.selector()

    def cut(x: Any) -> Any:
        if isinstance(x, Ragged):
            return x.block(lanes)
        if not isinstance(x, Rows):
            return own(x)
        n: Any = own(np.asarray(x.n))
        needed = min(max(n.max(), 1), lanes.length)
        values = jax.tree.map(lambda y: _with_rows(own(y[:needed]), lanes.length), x.values)
        return Rows(values, n)

    return jax.tree.map(cut, tracks, is_leaf=_has_rows)


def _selected(tracks: T, which: np.ndarray) -> T:
    return jax.tree.map(lambda x: x.take(which, axis=-1), tracks)


def _with_rows(x: np.ndarray, rows: int) -> np.ndarray:
    """Cut short, or padded with zeros."""
    if len(x) >= rows:
        return x[:rows]
    return np.concatenate([x, np.zeros((rows - len(x), *x.shape[1:]), x.dtype)])


def _without_padding(x: Any) -> Any:
    return Rows(row(x.values, slice(max(x.n.max(), 1))), x.n) if isinstance(x, Rows) else x


def _counts(tracks: Any) -> np.ndarray:
    """The rows of each track, or 1 if it has only single numbers."""
    leaves = jax.tree.leaves(tracks, is_leaf=_has_rows)
    counts = next((x.n for x in leaves if _has_rows(x)), None)
    return np.ones(leaves[0].shape[-1], int) if counts is None else counts


def _has_rows(x: Any) -> bool:
    return isinstance(x, Rows | Ragged)
