"""The estimator for one track, in the few forms that a C library holds. All of it is JAX.

What `jt.fit` fixes when it compiles is here either chosen at run time (the particle, the direction,
stopping and leaving), or belongs to one of the programs (the columns, and the room for points).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.codegen.source import Parameter, Source
from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.estimator import estimate
from jaxtrack.inference.preparation import Block
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.measurements.cells import CELLS
from jaxtrack.measurements.hits import FlatHits, RawHits
from jaxtrack.numerics import choose, row
from jaxtrack.runtime.estimating import MANY_CELLS
from jaxtrack.runtime.running import Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

T = TypeVar("T")

_MOST_HITS_IN_A_BULK = 1_000_000
_MOST_HITS_ON_A_LAYER, _ROOM_IN_ANY_STACK = 4, 256  # on average; hits
# In the order of `jt_program` in calls.c.
_PARAMETERS = [
    Parameter("n", dtype="int32"),
    Parameter("choices", (4,), "int32"),
    Parameter("xyz", (_MOST_HITS_IN_A_BULK, 3), rows="n"),
    Parameter("sigma", (_MOST_HITS_IN_A_BULK, 3), rows="n"),
    Parameter("module", (_MOST_HITS_IN_A_BULK,), "int32", rows="n"),
    Parameter("u", (_MOST_HITS_IN_A_BULK,), rows="n"),
    Parameter("slopes", (_MOST_HITS_IN_A_BULK, 2), rows="n"),
]
_FORWARD, _BACKWARD = 0, 1  # any other direction is found from the track

# What a program gives, in this order.
NUMBERS: dict[str, Callable[[Result], Any]] = {
    "status": lambda x: x.status,
    "fitted": lambda x: x.fitted,
    "second_is_best": lambda x: x.hypothesis,
    "n_hits": lambda x: x.n_hits,
    "ndf": lambda x: x.ndf,
    "first_hit": lambda x: x.span[0],
    "last_hit": lambda x: x.span[1],
    "p_end": lambda x: x.numbers.p_end,
    "p_min": lambda x: x.numbers.p_min,
    "p_range": lambda x: x.numbers.by_range,
    "length": lambda x: x.numbers.length,
    "chi2": lambda x: x.numbers.chi2,
    "fit_probability": lambda x: x.numbers.goodness and x.numbers.goodness.probability,
    "sigma_angle": lambda x: x.numbers.sigma_angle,
    **{
        f"direction_{a}": partial(lambda i, x: x.numbers.direction[i], i)
        for i, a in enumerate("xyz")
    },
}
# After those, p, p_low, p_high and ln L under the first hypothesis, and then under the second.
MOMENTA = 8


class Programs(NamedTuple):
    """By their names in calls.c, and the limits by which that chooses one.

    Attributes:
        usual_hits: in a stack, the most that the plain program takes.
    """

    options: dict[str, Options]
    setup: Setup
    usual_hits: int
    most_hits: int

    @classmethod
    def of(cls, settings: Settings) -> "Programs":
        """A bulk's precise tracks need more cells, and a stack's crowded ones more rows."""
        detector = settings.detector
        errors = np.atleast_2d(detector.sigma)[list(detector.active) or slice(None)]
        hits = Tracks(0 * errors, np.array([0, len(errors)]))
        runs = [Runner(replace(hits, sigma=sigma), settings) for sigma in (None, errors)]
        plain, detailed = (
            replace(run.tasks[0].options, with_range=True, both_directions=True) for run in runs
        )
        setup = runs[0].setup(jax.devices("cpu")[0])
        if detector.is_bulk:
            plain, detailed = (replace(x, room=CELLS) for x in (plain, detailed))
            options = {
                "plain": plain,
                "detailed": detailed,
                "roomy": replace(detailed, room=MANY_CELLS),
            }
            return cls(options, setup, _MOST_HITS_IN_A_BULK, _MOST_HITS_IN_A_BULK)
        most = max(_MOST_HITS_ON_A_LAYER * plain.room, _ROOM_IN_ANY_STACK)
        return cls({"plain": plain, "roomy": replace(detailed, room=most)}, setup, plain.room, most)

    def in_c(self) -> str:
        source, constants = Source(), (self.setup.detector, self.setup.hypotheses.tables)
        for name, options in self.options.items():
            function = partial(_fit_one, options, name != "plain")
            source.add(f"jt_{name}", function, _PARAMETERS, constants)
        return source.text()


class _EitherWay(Setup):
    """It has two hypotheses, and spares itself the second if that is the same as the first."""

    def for_each_hypothesis(self, function: Callable[..., T], *rows: Any) -> T:
        own = jax.jit(lambda number: function(*row((self.hypotheses, *rows), number)))

        def fill(number: Array, results: T) -> T:
            def from_here(old: Array, new: Array) -> Array:
                return choose(jnp.arange(2).reshape(2, *[1] * new.ndim) >= number, new, old)

            return jax.tree.map(from_here, results, own(number))  # type: ignore[no-any-return]

        first, backward = jnp.int32(0), self.hypotheses.backward
        blank = jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), own.eval_shape(first))
        count = 1 + (backward[0] != backward[1]).astype(jnp.int32)
        return jax.lax.fori_loop(first, count, fill, blank)  # type: ignore[no-any-return]


def _fit_one(
    options: Options,
    detailed: bool,
    detector: Detector,
    tables: Any,
    n: Array,
    choices: Array,
    *columns: Array,
) -> Array:
    (particle, direction, stops, leaves), (xyz, sigma, module, u, slopes) = choices, columns
    hits = RawHits(xyz)
    if detailed and detector.is_bulk:
        hits = RawHits(xyz, sigma, module)
    elif detailed:
        has_slopes = detector.sigma_slope is not None
        hits = RawHits(
            xyz, sigma, u=u if detector.strips else None, slopes=slopes if has_slopes else None
        )
    own = jax.tree.map(lambda x: jnp.broadcast_to(x[particle], (2, *x.shape[1:])), tables)
    backward = jnp.stack([direction == _BACKWARD, direction != _FORWARD])
    block = Block(FlatHits(hits, 0 * n[None], n[None]), stops[None] != 0, leaves=leaves[None] != 0)
    result = estimate(options, _EitherWay(detector, Hypothesis(own, backward)), block).result
    log_likelihood, momentum = result.numbers.directions
    each_way = jnp.stack([*momentum, log_likelihood], 1).reshape(MOMENTA)
    return jnp.concatenate([*(get(result) for get in NUMBERS.values()), each_way], dtype=float)
