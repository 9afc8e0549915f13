"""What the layers of a stack measure, and where they truly lie: checking those attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.physics.checks import HUGE, is_traced, numbers, scalar

STRIP_ANGLES = {"x": 0.0, "y": 90.0}
STACK_READOUT = ("stereo", "sigma_slope", "slope_growth", "rotation")
LONG_PIXEL = 3  # times as long as wide


def strips_of(measures: Any, layers: int) -> dict[str, Any]:
    """`strips` and `stereo`, from "x", "y", "xy" or an angle: once, or for each layer."""
    listed = not isinstance(measures, str) and (isinstance(measures, Sequence) or np.ndim(measures))
    each = list(measures) if listed else [measures] * layers
    if len(each) != layers:
        raise InputError(f"There are {layers} layers: give measures for each of them.")
    angles = [strip_angle(one) for one in each]
    return {
        "strips": tuple(angle is not None for angle in angles),
        "stereo": [0.0 if angle is None else angle for angle in angles],
    }


def strip_angle(measures: Any) -> Any:
    """In degrees from x toward y, of the coordinate that a layer measures. None for both."""
    if measures is None or (isinstance(measures, str) and measures.lower() == "xy"):
        return None
    if not isinstance(measures, str):
        return scalar(measures, "measures", low=-360, high=360)
    if measures.lower() not in STRIP_ANGLES:
        raise InputError(f'measures is "x", "y", "xy" or an angle in degrees, not {measures!r}.')
    return STRIP_ANGLES[measures.lower()]


def stack_readout(given: dict[str, Any], active: tuple[bool, ...], sigma: Any) -> dict[str, Any]:
    """The checked attributes of a stack. `sigma` has been checked already."""
    if given["modules"]:
        raise InputError("Only a bulk detector has modules: leave them out.")
    layers = len(active)
    if len(given["strips"]) not in (0, layers):
        raise InputError(f"There are {layers} layers: give measures for each of them.")
    strips = tuple(bool(own) and on for own, on in zip(given["strips"], active, strict=False))
    stereo = _for_each_layer(given, "stereo", layers, low=-360, high=360) if any(strips) else None
    if any(strips) and stereo is None:
        raise InputError("Strips need their angles: give measures.")
    correlation = given["correlation"]
    correlated = not is_traced(correlation) and bool(correlation != 0)
    if any(strips) and correlated:
        raise InputError("The errors of strips are independent: leave out the correlation.")
    if is_traced(sigma):
        long_pixels = given["long_pixels"]
    else:
        long_pixels = bool(are_long_pixels(sigma[np.array(active)]).any())
    shift = _shifts(given["shift"], layers, "layer")
    rotation = _for_each_layer(given, "rotation", layers, low=-360, high=360)
    return _slopes(given, active) | {
        "strips": strips if any(strips) else (),
        "stereo": None if stereo is None else stereo * np.array(strips),
        "long_pixels": long_pixels and not correlated,
        "shift": None if shift is None else shift * np.array(active)[:, None],
        "rotation": None if rotation is None else rotation * np.array(active),
    }


def bulk_readout(given: dict[str, Any]) -> dict[str, Any]:
    for name in STACK_READOUT:
        if given[name] is not None:
            word = "measures" if name == "stereo" else name
            raise InputError(f"Only the layers of a stack have {word}: leave it out.")
    modules = tuple(given["modules"])
    if any(isinstance(x, bool) or not isinstance(x, int | np.integer) for x in modules):
        raise InputError("modules must be the whole numbers of the hits' module column.")
    if len(set(modules)) < len(modules) or bool(modules) != (given["shift"] is not None):
        raise InputError("An aligned bulk lists its modules, each once, and a shift for each.")
    shift = _shifts(given["shift"], len(modules), "module")
    return {"modules": tuple(map(int, modules)), "shift": shift, "strips": (), "long_pixels": False}


def are_long_pixels(sigma: np.ndarray) -> np.ndarray:
    """Which of these (hits or layers, 3) errors are far larger in x than in y, or in y."""
    x, y = sigma[:, 0], sigma[:, 1]
    return np.asarray(np.maximum(x, y) > LONG_PIXEL * np.minimum(x, y))


def _slopes(given: dict[str, Any], active: tuple[bool, ...]) -> dict[str, Any]:
    sigma, growth = _for_each_layer(given, "sigma_slope", len(active)), given["slope_growth"]
    if growth is not None:
        growth = numbers(growth, "slope_growth")
        if sigma is None or growth.shape != (2,):
            raise InputError(
                "slope_growth is a pair, along and across a track's azimuth, beside a sigma_slope."
            )
    return {
        "sigma_slope": None if sigma is None else sigma * np.array(active),
        "slope_growth": growth,
    }


def _for_each_layer(given: dict[str, Any], name: str, layers: int, **limits: float) -> Any:
    if given[name] is None:
        return None
    values = numbers(given[name], name, **limits)
    if values.shape not in ((), (layers,)):
        raise InputError(f"There are {layers} layers: give {name} once, or for each of them.")
    return values * np.ones(layers)


def _shifts(shift: Any, count: int, part: str) -> Any:
    shift = None if shift is None else numbers(shift, "shift", low=-HUGE)
    if shift is not None and shift.shape != (count, 3):
        raise InputError(f"shift must give x, y and z for each {part}: there are {count}.")
    return shift
