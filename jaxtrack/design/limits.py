"""Checking the free parameters and the constraints of a specification against its detector."""

from typing import Any

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.toml_tables import check_keys
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import HUGE, number, numbers

PER_LAYER = ("position", "thickness", "stereo")
FACTORS = ("sigma", "pitch", "pressure", "length")
BUDGETS = ("length", "material", "mass", "cost")
PRICES = ("width", "channel_cost", "layer_cost")
_LEAST = {"position": -HUGE, "thickness": 0.0, "stereo": -360.0}


def checked_free(given: Any, detector: Detector) -> dict[str, Any]:
    """The limits of each free parameter: (2,), (layers, 2), or (2,) for each of some materials."""
    check_keys(given, optional=PER_LAYER + FACTORS)
    if not given:
        raise InputError("Nothing is free: give a parameter its limits, like sigma = [0.01, 0.1].")
    if detector.is_bulk and given.keys() & PER_LAYER:
        raise InputError("A bulk has no layers: free its sigma, pitch, pressure or length.")
    if not detector.is_bulk and "length" in given:
        raise InputError("The length of a stack follows from its layers: free position or pitch.")
    if given.keys() >= {"position", "pitch"}:
        raise InputError("The positions already set the pitch: free only one of the two.")
    if "stereo" in given and not detector.strips:
        raise InputError("No layer has strips: give some `measures`, or remove stereo.")
    if "stereo" in given and np.ptp(detector.sigma[list(detector.strips), :2], axis=1).any():
        raise InputError("Strips that may turn have one error in x and y: give them one sigma.")
    if "pressure" in given and not (detector.medium and detector.medium.pressure):
        raise InputError("This detector holds no gas: give it one, or remove pressure.")
    if "pressure" in given and not detector.density_scale:
        raise InputError("A free pressure cannot start from 0: raise the detector's density_scale.")
    if "sigma" in given and not detector.sigma.any():
        raise InputError("A free sigma cannot start from 0: give the detector a hit error.")

    def limits(name: str, value: Any) -> Any:
        if name == "thickness" and isinstance(value, dict) and value:
            check_keys(value, optional=material_names(detector))
            return {material: _limits(own, material, 0.0, 0) for material, own in value.items()}
        layers, most = len(detector.z) * (name in PER_LAYER), 360.0 if name == "stereo" else HUGE
        return _limits(value, name, _LEAST.get(name, 1e-7), layers, most)

    return {name: limits(name, value) for name, value in given.items()}


def material_names(detector: Detector) -> list[str]:
    return list(dict.fromkeys(material.name for material in detector.materials))


def checked_constraints(given: Any, detector: Detector) -> dict[str, Any]:
    """Each budget as [least, most], and the other numbers and the functions as they are."""
    known = (*BUDGETS, "efficiency", "least_gap", *PRICES)
    own = [name for name, x in given.items() if callable(x)] if isinstance(given, dict) else []
    check_keys(given, optional=(*known, *own))
    checked: dict[str, Any] = {}
    for name, value in given.items():
        if callable(value) and name in known:
            raise InputError(f"{name} takes numbers: give your function another name.")
        if callable(value):
            checked[name] = value
        elif name == "efficiency":  # unlike the others, it is wanted high
            checked[name] = _limits(value if np.ndim(value) else [value, 1], name, 0.0, 0, high=1.0)
        elif name not in BUDGETS:
            checked[name] = number(value, name, low=1e-7 * (name == "width"))
        elif isinstance(value, list | tuple | np.ndarray):
            checked[name] = _limits(value, name, 0.0, 0, high=1e30)
        else:
            checked[name] = np.array([0.0, number(value, name, high=1e30)])
        if name in (*BUDGETS, "efficiency") and not checked[name][1]:
            raise InputError(f"No detector has a {name} of 0: raise it.")
    for name in given.keys() & {"least_gap", "layer_cost"} if detector.is_bulk else ():
        raise InputError(f"A bulk has no layers: remove {name}.")
    if "cost" not in given:
        for name in given.keys() & PRICES:
            raise InputError(f"{name} only serves to count the cost: add cost, or remove {name}.")
        return checked
    if "width" not in given:
        raise InputError("To count channels, cost needs the width of the readout in cm: add width.")
    if not measured_errors(detector).all():
        raise InputError("A hit error of 0 needs endless channels: raise sigma, or remove cost.")
    if not checked.get("channel_cost", 1) and not checked.get("layer_cost"):
        raise InputError("Nothing has a price: raise channel_cost, or remove cost.")
    return checked


def measured_errors(detector: Detector) -> np.ndarray:
    """(active layers or 1, 2) hit errors in x and y. For strips, in u, and infinity."""
    rows = [True] if detector.is_bulk else list(detector.active)
    errors = np.atleast_2d(detector.sigma)[:, :2]
    if detector.strips:
        angle = np.radians(detector.stereo)
        u = np.hypot(errors[:, 0] * np.cos(angle), errors[:, 1] * np.sin(angle))
        errors = np.where(np.c_[list(detector.strips)], np.c_[u, np.inf + u], errors)
    return errors[rows]


def _limits(value: Any, name: str, low: float, layers: int, high: float = HUGE) -> np.ndarray:
    limits = numbers(value, name, low=low, high=high)
    if limits.shape != (2,) and not (layers and limits.shape == (layers, 2)):
        each = f", or as a list of {layers} such pairs" if layers else ""
        raise InputError(f"Give {name} as [least, most]{each}.")
    if (limits[..., 0] > limits[..., 1]).any():
        raise InputError(f"Give {name} as [least, most], with the lower limit first.")
    return limits
