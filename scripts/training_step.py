"""Time a step of training a correction map, as the CPU time of one core.

    python -m scripts.training_step [--tracks 128] [--hits 333] [--default-compiler]

The step is the summed `log_marginal_likelihood` of muons of 1 GeV/c in argon under "moliere", its
gradient in the weights of a small network, and Adam's update. Nothing is taken from a cache.
"""

import argparse
import os
import time
from typing import Any

import numpy as np

QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
STEPS = 15


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tracks", type=int, default=128)
    parser.add_argument("--hits", type=int, default=333)
    parser.add_argument("--default-compiler", action="store_true", help="give jax.jit no options")
    options = parser.parse_args(arguments)
    if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    import jax
    import jax.numpy as jnp
    import optax

    from jaxtrack import get_detector, log_marginal_likelihood, simulate

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    argon = get_detector("lar")
    argon = argon.replace(length=(options.hits + 1) * argon.pitch)
    tracks = simulate(argon, 1000, tracks=options.tracks, seed=1)
    hits = jnp.array([track[: options.hits] for track in tracks])
    weights = np.random.default_rng(1).normal(size=(3, 16)) / 100, np.zeros((16, 3))
    optimiser = optax.adam(1e-3)

    def loss(weights: Any, track: jax.Array) -> jax.Array:
        shift = jnp.tanh(track @ weights[0]) @ weights[1]
        return -log_marginal_likelihood(track, argon, shift=shift, model="moliere", bunching=True)

    def step(weights: Any, state: Any, hits: jax.Array) -> Any:
        gradient = jax.grad(lambda w: jnp.nansum(jax.vmap(loss, (None, 0))(w, hits)))(weights)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state

    state, began = optimiser.init(weights), time.process_time()
    lowered = jax.jit(step).lower(weights, state, hits)
    traced = time.process_time() - began
    compiled = lowered.compile(None if options.default_compiler else QUICKER)
    print(f"compiled in {time.process_time() - began:.1f} s, of which {traced:.1f} to trace")
    clock = [time.process_time()]
    for _ in range(STEPS):
        weights, state = jax.block_until_ready(compiled(weights, state, hits))
        clock.append(time.process_time())
    print(f"a step on {len(hits)} tracks of {options.hits} hits: {np.median(np.diff(clock)):.3f} s")


if __name__ == "__main__":
    main()
