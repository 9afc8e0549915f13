"""Undoing the smoothing that a reconstruction has applied to its points. Traceable.

A running mean damps the track's wiggles and the hit errors alike. On cells that are at least as
long as that mean, a filter over three cells gives both back. It does not depend on the momentum, so
the likelihood of its output serves as well as that of its input.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.hits import Hits
from jaxtrack.numerics import pad

_MOST = 2.0  # the square of the smoothing length in cells, beyond which too little is left


def sharpened(cells: Hits, n: Array, smoothing: Array) -> Hits:
    """The first `n` cells, whose hits are each a mean over `smoothing` hits.

    At the phase t from cell to cell, a mean over w cells passes sinc(w t / 2), and the filter
    1 + 4 a sin^2(t / 2). The logs of the two cancel on average, which keeps the momentum unbiased.
    """
    assert cells.count is not None and cells.gap is not None and cells.members is not None
    square = jnp.minimum((smoothing / cells.count) ** 2, _MOST) * math.pi**2
    gain = jnp.exp(square / 72 + square**2 / 14400)
    real = (cells.members > 0) & (jnp.arange(len(cells.gap))[:, None] < n)
    joined = pad(real[1:] & real[:-1] & (cells.gap[1:] == 0), 1, 1)
    share = jnp.where(joined[1:] & joined[:-1], gain - jnp.sqrt(gain), 0)
    bend = pad(jnp.diff(cells.position, 2, axis=0), 1, 1)
    return cells._replace(position=cells.position - share[:, None] * bend)


def is_raw(detector: Detector) -> Any:
    """Whether its hits still have their own errors."""
    return detector.smoothing_length is None or detector.smoothing_length == 0
