"""What repeats in a stack: the unit that a scan multiplies, and the layers that ties keep alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtrack.design.limits import PER_LAYER, material_names
from jaxtrack.detector.checks import OF_LAYERS
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.toml_tables import check_keys
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import count


def period(stack: Detector) -> int:
    """The layers after which the materials and what they measure repeat, whatever their sizes."""
    measures = stack.stereo if stack.strips else stack.active
    kinds = list(zip(stack.materials, stack.active, measures, strict=True))
    return next(n for n in range(1, len(kinds) + 1) if kinds[n:] == kinds[:-n])


def unit_of_scan(stack: Detector) -> int:
    """The layers that count as one in a scan."""
    if all(stack.active) and len(set(stack.materials)) == 1:
        return 1
    if (unit := period(stack)) == len(stack.z) or len(stack.z) % unit:
        raise InputError("To scan layers, start from a stack that is whole repeats of one unit.")
    return unit


def repeated(stack: Detector, times: int) -> Detector:
    """This many of the stack's mean unit, evenly over the same length if there is room."""
    unit = unit_of_scan(stack)
    if times * unit == len(stack.z):
        return stack
    if unit == 1:
        return _even_layers(stack, times)

    def mean(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, unit, *values.shape[1:]).mean(0)

    z, own = mean(stack.z), {name: getattr(stack, name) for name in OF_LAYERS}
    extent = z[-1] + mean(stack.thickness)[-1] - z[0]
    spacing = max((stack.length - extent) / (times - 1), extent)
    own = {name: np.concatenate([mean(x)] * times) for name, x in own.items() if x is not None}
    return stack.replace(
        **own | {"shift": None, "rotation": None},
        **{name: getattr(stack, name)[:unit] * times for name in ("materials", "active", "strips")},
        z=(stack.z[0] + z - z[0] + spacing * np.arange(times)[:, None]).ravel(),
    )


def _even_layers(stack: Detector, layers: int) -> Detector:
    """This many even layers, with the same length, matter and mean errors. Strips take turns."""
    thickness = stack.thickness.sum() / layers
    return stack.replace(
        z=stack.z[0] + np.linspace(0, stack.length - thickness, layers),
        thickness=thickness,
        materials=stack.materials[:1] * layers,
        active=[True] * layers,
        sigma=stack.sigma.mean(0, keepdims=True),
        strips=np.resize(stack.strips, layers) if stack.strips else (),
        stereo=np.resize(stack.stereo, layers) if stack.strips else None,
        sigma_slope=None if stack.sigma_slope is None else stack.sigma_slope.mean(),
        shift=None,
        rotation=None,
    )


def checked_ties(given: Any, free: Mapping[str, Any], detector: Detector) -> dict[str, Any]:
    """The sizes of the sections for each tied parameter, or for each of some materials."""
    if isinstance(given, str | list | tuple):
        given = dict.fromkeys(map(str, np.ravel(given)), 1)
    given = {} if given is None else given
    check_keys(given, optional=PER_LAYER)
    for name in given.keys() - free.keys():
        raise InputError(f"{name} is not free: give it limits, or do not tie it.")

    def sizes(name: str, value: Any) -> Any:
        if name == "thickness" and isinstance(value, dict):
            check_keys(value, optional=material_names(detector))
            return {material: sizes(material, own) for material, own in value.items()}
        if isinstance(value, list | tuple) and value:
            return [count(size, f"The size of each section of {name}") for size in value]
        return [1] * count(value, f"The number of sections of {name}", high=len(detector.z))

    return {name: sizes(name, value) for name, value in given.items()}


def tied_rows(stack: Detector, name: str, sections: Any, free: np.ndarray) -> np.ndarray:
    """(ties, layers): the combinations of a parameter that must be 0.

    Thicknesses are alike in layers of one material that are all active or all passive. Stereo
    angles, and the steps from layer to layer, are alike at the same place in the repeated unit.
    """
    each = np.eye(len(stack.z))
    kinds: list[Any] = (np.arange(len(each)) % period(stack)).tolist()
    if name == "thickness":
        kinds = [(one.name, on) for one, on in zip(stack.materials, stack.active, strict=True)]
    if name == "position":
        each, free = np.diff(each, axis=0), free[1:] | free[:-1]
    rows = [each[:0]]
    for kind in dict.fromkeys(kinds):
        alike = np.flatnonzero([own == kind for own in kinds])
        sizes = sections.get(kind[0], [1]) if isinstance(sections, dict) else sections
        # The sizes are proportions, so that they serve for any number of layers.
        section = np.searchsorted(
            np.cumsum(sizes) / sum(sizes) * len(alike), np.arange(len(alike)) + 0.5
        )
        for number in range(len(sizes)):
            members = [n for n in alike[section == number] if n < len(each) and free[n]]
            rows.append(np.diff(each[members], axis=0))
    return np.concatenate(rows)
