"""The devices that a fit runs on, and the threads that feed them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxtrack.errors import InputError

T = TypeVar("T")
_POOL = threading.local()  # in a thread of `in_threads`, how many items share the cores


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


def on_devices(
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

    threads = idle_cores() if devices[0].platform == "cpu" else 3 * len(devices)
    return in_threads(run, range(len(todo)), threads)


def in_threads(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    """`map`, which drops what has not begun if it is interrupted."""
    if min(len(items), threads) == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_POOL, "busy", len(items)))
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def idle_cores() -> int:
    """This thread's share of the cores."""
    return -(-cores() // getattr(_POOL, "busy", 1))
