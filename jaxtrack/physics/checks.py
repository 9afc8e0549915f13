"""Range checks for the numbers that describe a detector."""

from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack.errors import InputError

HUGE = 1e7  # 100 km in cm: far beyond any detector, and safe to cube


def number(value: Any, name: str, *, low: float = 0.0, high: float = HUGE) -> float:
    """`value` as a float, if it is one number from `low` to `high`."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a plain number, with no quotes or unit, not {value!r}.")
    if not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {value}.")
    return float(value)


def count(value: Any, name: str, *, low: int = 1, high: float = HUGE) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    checked = number(value, name, low=low, high=high)
    if not checked.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}.")
    return int(value) if isinstance(value, Integral) else int(checked)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numbers(value: Any, name: str, *, low: float = 0.0, high: float = HUGE) -> Any:
    """`value` as a new float64 array of numbers from `low` to `high`. Tracers pass unchecked."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a number or a regular array of numbers.") from None
    has_flag = isinstance(value, list | tuple) and any(isinstance(x, bool) for x in value)
    if has_flag or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be plain numbers, with no quotes or unit, not {value!r}.")
    outside = ~((array >= low) & (array <= high))
    if outside.any():
        number(array[outside][0].item(), name, low=low, high=high)
    return array.astype(np.float64)


def scalar(value: Any, name: str, *, low: float = 0.0, high: float = HUGE) -> Any:
    """As `number`, for a value that may be traced."""
    if is_traced(value):
        return value
    return np.float64(number(value, name, low=low, high=high))


def checked_momentum(momentum: Any) -> Any:
    return numbers(momentum, "The momentum in MeV/c", low=1e-3, high=1e9)
