"""Ragged tracks as padded blocks of a few shapes, run on all cores or devices."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.runtime.kernel import CPU_LANES

T = TypeVar("T")

# Lengths that blocks are padded to: 64, 96, 128, 192, and so on.
_LADDER = np.sort(np.concatenate([2 ** np.arange(6, 31), 3 * 2 ** np.arange(5, 30)]))
# Hits in a block. A CPU wants its working arrays in cache; a GPU wants many lanes at once.
_CPU_HITS, _MOST_CPU_HITS, _GPU_HITS = 1 << 16, 1 << 19, 1 << 21


class Block(NamedTuple):
    """`tracks` fills every lane: after its first `used` entries it repeats the last of them."""

    tracks: np.ndarray
    used: int
    length: int

    def rows(self, offsets: np.ndarray) -> np.ndarray:
        """(length, lanes) indices into flat arrays, repeating each track's last row."""
        start, stop = offsets[self.tracks], offsets[self.tracks + 1]
        return np.minimum(start + np.arange(self.length)[:, None], stop - 1)


def padded_lengths(
    counts: np.ndarray, *, shape_cost: float, compiled: Iterable[int] = ()
) -> np.ndarray:
    """The lengths to pad to. One gets its own shape if that saves `shape_cost` padded hits.

    A small sample makes do with longer ones that are `compiled` already.
    """
    rungs, tracks = np.unique(_rung(counts, _LADDER), return_counts=True)
    chosen: list[int] = []
    waste = 0
    for rung, number in zip(rungs[::-1], tracks[::-1], strict=True):
        waste += number * (chosen[-1] - rung) if chosen else 0
        if not chosen or waste > shape_cost:
            chosen.append(int(rung))
            waste = 0
    lengths = np.array(chosen[::-1], dtype=int)
    # A large sample of like tracks repays a shape of its very own.
    padded = _rung(counts, lengths)
    for place, length in enumerate(lengths):
        members = counts[padded == length]
        ready = min((known for known in compiled if known >= members.max()), default=0)
        if ready and max(len(members), CPU_LANES) * (ready - members.max()) <= shape_cost / 10:
            lengths[place] = ready
        elif len(members) * (length - members.max()) > shape_cost / 10:
            lengths[place] = -(-members.max() // 8) * 8
    return np.unique(lengths)


def blocks(
    tracks: np.ndarray,
    counts: np.ndarray,
    lengths: np.ndarray,
    platform: str,
    *,
    dear: bool = False,
) -> Iterator[Block]:
    """Divide these tracks, with `counts` hits each, into blocks of the given lengths.

    On a CPU, work that is `dear` for each hit gets the narrowest blocks that vectorise.
    """
    order = np.argsort(counts, kind="stable")
    tracks, padded = tracks[order], _rung(counts[order], lengths)
    for length in map(int, lengths[::-1]):
        members = tracks[padded == length]
        lanes = _power_of_two(_GPU_HITS / length)
        if platform == "cpu":
            lanes = CPU_LANES if dear else max(_power_of_two(_CPU_HITS / length), CPU_LANES)
            lanes = min(lanes, _power_of_two(_MOST_CPU_HITS / length))
        for start in range(0, len(members), lanes):
            part = members[start : start + lanes]
            yield Block(part.take(np.arange(lanes), mode="clip"), len(part), length)


def find_devices(device: str | None) -> list[Any]:
    """All local devices of a kind ("cpu", "gpu"), or one ("gpu:1"). None is JAX's choice."""
    kind, _, number = (device or "").lower().partition(":")
    try:
        devices = jax.local_devices(backend=kind or None)
        return [devices[int(number)]] if number else devices
    except (RuntimeError, IndexError, ValueError):
        found = f"{len(jax.local_devices())} {jax.default_backend()} device(s)"
        raise InputError(
            f"There is no device {device!r}: JAX finds {found}. A GPU needs the 'cuda' extra."
        ) from None


def run_blocks(
    work: Callable[[Any, Any], T], todo: Sequence[Any], devices: list[Any]
) -> Iterator[T]:
    """`work(block, device)` for each block, in order.

    Blocks are dealt to the devices in turn. Several threads feed each device, so that one block is
    padded and copied while another is computed.
    """

    def run(number: int) -> T:
        device = devices[number % len(devices)]
        with jax.enable_x64(True), jax.default_device(device):  # threads inherit neither
            return work(todo[number], device)

    threads = cores() if devices[0].platform == "cpu" else 3 * len(devices)
    return in_threads(run, range(len(todo)), threads)


def in_threads(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    """`map`, which drops what has not begun if it is interrupted."""
    if len(items) == 1:
        yield work(items[0])
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _rung(counts: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    return ladder[np.searchsorted(ladder, counts)]


def _power_of_two(at_most: float) -> int:
    return 1 << max(int(at_most).bit_length() - 1, 0)
