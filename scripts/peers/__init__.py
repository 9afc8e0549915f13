"""Other ways to compute the paper's likelihood, for the speed benchmark to time.

The model: at each hit the slope gets a kick of variance s * l, where l is the step that follows,
and each hit has the error sigma. The log-likelihood is that of a track's hits given its first
two, summed over its views. Every function takes

    views: (views, tracks, N) positions, or a list of (tracks, N) arrays
    steps: one number, or (tracks, N - 1)
    sigma: the hit error
    mask:  (tracks, N), true for the leading hits that a track has (three or more); by default all

and returns a NumPy array with an entry a track: `log_likelihood(views, steps, sigma, s)` at the
given s (one number, or one a track), and `fit(views, steps, sigma)` the most likely s.
"""

import warnings
from importlib import import_module
from types import ModuleType

PEERS = ("plain_scan", "with_statsmodels", "with_dynamax", "with_simdkalman")


def load(name: str) -> ModuleType:
    """Import one of `PEERS`. If its library is absent or broken, the ImportError says why."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # dynamax's dependencies use deprecated parts of JAX
            return import_module(f"{__name__}.{name}")
    except (ImportError, AttributeError) as error:
        raise ImportError(f"{name} cannot be imported: {error}") from error
