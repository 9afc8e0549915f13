"""What a fit asks of its device and of the host, which bounds its speed on a GPU."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import jax

from jaxtrack.inference.estimator import estimate
from jaxtrack.runtime import running, xla
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.tracks.container import Tracks


def on_one_core() -> Any:
    """The fit then runs one thing at a time."""
    return patch("os.sched_getaffinity", lambda _: {0}, create=True)


class Times(NamedTuple):
    whole: float
    in_kernels: float
    calls: int


def kernel_times(fit: Callable[[], Any]) -> Times:
    """The seconds of a fit that is compiled already, and those within its calls of the device."""
    call, seconds = Kernel.__call__, []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(call(*arguments))
        seconds.append(time.perf_counter() - start)
        return result

    with on_one_core(), patch.object(Kernel, "__call__", timed):
        start = time.perf_counter()
        fit()
        return Times(time.perf_counter() - start, sum(seconds), len(seconds))


def counted_loops(steps: list[int]) -> ExitStack:
    """Each loop that is traced meanwhile will add its steps to this list whenever it runs."""
    scan, while_loop, fori_loop = jax.lax.scan, jax.lax.while_loop, jax.lax.fori_loop

    def count(number: Any) -> None:
        jax.debug.callback(lambda n: steps.append(max(int(n), 0)), number)

    def counted_scan(body: Any, init: Any, xs: Any = None, length: Any = None, **more: Any) -> Any:
        count(len(jax.tree.leaves(xs)[0]) if length is None else length)
        return scan(body, init, xs, length, **more)

    def counted_while(condition: Any, body: Any, init: Any) -> Any:
        return while_loop(condition, lambda carry: count(1) or body(carry), init)

    def counted_fori(lower: Any, upper: Any, *rest: Any, **more: Any) -> Any:
        count(upper - lower)
        return fori_loop(lower, upper, *rest, **more)

    stack = ExitStack()
    loops = {"scan": counted_scan, "while_loop": counted_while, "fori_loop": counted_fori}
    stack.enter_context(patch.multiple(jax.lax, **loops))
    return stack


def steps_in_one_block(fit: Callable[[], Any], tracks: int) -> list[int]:
    """The sequential steps of each call, with up to so many tracks in a block, as on a GPU.

    Loops whose results are not used count too, although the compiler would drop them.
    """
    steps: list[int] = []
    calls = []
    compiled = jax.jit(
        lambda *arguments: estimate(*arguments),  # a function of its own is traced anew
        static_argnums=0,
        compiler_options=xla.quick_compilation(),
    )

    def counted(options: Any, setup: Any, _: Any, block: Any) -> Any:
        steps.clear()
        result = jax.block_until_ready(compiled(options, setup, block))
        jax.effects_barrier()
        calls.append(sum(steps))
        return result

    as_on_a_gpu = patch.multiple(running, width_for=lambda *_, **__: 2 * tracks, ESTIMATOR=counted)
    one_piece = patch.object(Tracks, "pieces", lambda self, _: [self])
    with as_on_a_gpu, on_one_core(), one_piece, counted_loops(steps):
        fit()
    return calls
