import jax
import jax.numpy as jnp

from scripts.device_work import counted_loops


def test_the_steps_of_nested_and_open_ended_loops_are_counted_as_they_run():
    def halve(x):
        return jax.lax.scan(lambda x, _: (x, None), x, jnp.arange(7))[0] / 2

    def loops(x, n):
        x = jax.lax.fori_loop(2, n, lambda _, x: 2 * x, x)
        return jax.lax.while_loop(lambda x: x > 1, halve, x)

    steps = []
    with counted_loops(steps):
        assert jax.jit(loops)(4.0, 5) == 1
        jax.effects_barrier()
    assert sum(steps) == 3 + 5 * (1 + 7)
