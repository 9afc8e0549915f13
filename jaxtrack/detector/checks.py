"""Checking a detector's attributes, and bringing them to their standard shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrack.detector.fields import Uncertainty
from jaxtrack.detector.readout import STACK_READOUT, bulk_readout, stack_readout
from jaxtrack.detector.toml_tables import check_keys
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import HUGE, is_traced, numbers, scalar
from jaxtrack.physics.materials import get_material
from jaxtrack.physics.particles import particle_name

MAX_LAYERS = 100_000
MAX_HITS = 1_000_000
SCALES = ("density_scale", "scattering_scale", "energy_loss_scale")
# The further errors that a bulk may state, and the limits of those that are one number.
_LIMITS = {
    "sigma_spread": (0, 10),
    "mean_scale": (0.1, 10),
    "shared_length": (1e-7, HUGE),
    "cell_length": (0, HUGE),
    "smoothing_length": (0, HUGE),
    "step_rate": (0, HUGE),
    "step_size": (0, HUGE),
    "interval_scale": (0.5, 5),
}
BULK_ERRORS = ("shared_sigma", *_LIMITS)
MEASURABLE = (
    *("sigma", "correlation", *BULK_ERRORS, *SCALES),
    *("sigma_slope", "slope_growth", "shift", "rotation"),
)
OF_LAYERS = ("thickness", "sigma", "stereo", "sigma_slope", "shift", "rotation")
_LONGEST_PERIOD = 100  # layers


def checked_fields(given: dict[str, Any]) -> dict[str, Any]:
    medium = given["medium"]
    common = {
        "name": str(given["name"]),
        "medium": None if medium is None else get_material(medium),
        "particle": particle_name(given["particle"]),
        "correlation": scalar(given["correlation"], "correlation", low=-0.999, high=0.999),
        "density_scale": scalar(given["density_scale"], "density_scale", high=1e6),
        **{name: scalar(given[name], name, low=0.1, high=10) for name in SCALES[1:]},
        "uncertainty": _uncertainty(given["uncertainty"]),
    }
    given = given | common
    return common | (_stack_fields(given) if len(given["materials"]) else _bulk_fields(given))


def _bulk_fields(given: dict[str, Any]) -> dict[str, Any]:
    if given["medium"] is None:
        raise InputError("A bulk detector needs a material: name one.")
    sigma = numbers(given["sigma"], "sigma")
    if sigma.shape not in ((), (1,), (3,)):
        raise InputError("The sigma of a bulk detector is one number, or three for x, y and z.")
    pitch = scalar(given["pitch"], "pitch", low=1e-7)
    length = scalar(given["length"], "length", low=1e-7)
    if not is_traced(pitch, length) and not 1 <= length / pitch <= MAX_HITS:
        raise InputError(
            f"A length of {length:g} cm at a pitch of {pitch:g} cm must give from 1 to"
            f" {MAX_HITS} hits: check that both are in cm."
        )
    layers = {"z": np.empty(0), "thickness": np.empty(0), "materials": (), "active": ()}
    hits = {"sigma": sigma * np.ones(3), "pitch": pitch, "length": length}
    return layers | hits | _varying_errors(given) | bulk_readout(given)


def _varying_errors(given: dict[str, Any]) -> dict[str, Any]:
    if (given["shared_sigma"] is None) != (given["shared_length"] is None):
        raise InputError("An error that hits share needs both shared_sigma and shared_length.")
    if (given["step_rate"] is None) != (given["step_size"] is None):
        raise InputError("Sideways steps need both step_rate and step_size.")
    if (size := given["shared_sigma"]) is not None:
        size = numbers(size, "shared_sigma")
        if size.shape not in ((), (1,), (3,)):
            raise InputError("shared_sigma is one number, or three for x, y and z.")
        size = size * np.ones(3)
    return {"shared_sigma": size} | {
        name: None if given[name] is None else scalar(given[name], name, low=low, high=high)
        for name, (low, high) in _LIMITS.items()
    }


def _uncertainty(given: Any) -> Uncertainty:
    def frozen(values: Any) -> Any:
        return tuple(map(frozen, values)) if isinstance(values, list) else values

    check_keys(given, optional=MEASURABLE)
    each = {name: numbers(x, f"The uncertainty of {name}") for name, x in given.items()}
    return Uncertainty({name: frozen(x.tolist()) for name, x in each.items()})


def _stack_fields(given: dict[str, Any]) -> dict[str, Any]:
    for name in BULK_ERRORS:
        if given[name] is not None:
            raise InputError(f"Only a bulk detector has a {name}: leave it out.")
    z = numbers(given["z"], "z", low=-HUGE)
    if z.ndim != 1 or len(z) > MAX_LAYERS:
        raise InputError(f"z must list the position of each layer, for at most {MAX_LAYERS}.")
    materials = tuple(map(get_material, given["materials"]))
    active = tuple(map(bool, given["active"]))
    thickness = numbers(given["thickness"], "thickness")
    thickness = thickness * np.ones(len(z)) if thickness.ndim == 0 else thickness
    for name, shape in (
        ("material", (len(materials),)),
        ("active", (len(active),)),
        ("thickness", thickness.shape),
    ):
        if shape != z.shape:
            raise InputError(f"There are {len(z)} layers: give {name} for each of them.")
    if sum(active) < 2:
        raise InputError("A stack needs at least two active layers: add some.")
    planes = z[np.flatnonzero(active)]
    if not is_traced(z, thickness):
        _check_order(z, thickness, planes)
    xp = jnp if is_traced(z) else np
    fields = {
        "z": z,
        "thickness": thickness,
        "materials": materials,
        "active": active,
        "sigma": _layer_sigma(numbers(given["sigma"], "sigma"), active),
        "pitch": xp.median(xp.diff(planes)),
        "length": z[-1] + thickness[-1] - z[0],
    }
    fields |= stack_readout(given, active, fields["sigma"])
    period = 0
    if given["floating"]:
        traced = is_traced([fields[name] for name in (*OF_LAYERS, "z")])
        period = (given["period"] or 1) if traced else period_of(fields)
    return fields | {"floating": period > 0, "period": period}


def period_of(stack: dict[str, Any]) -> int:
    """The fewest layers after which a stack repeats, at least once in full. 0 if it does not."""
    z = stack["z"]
    kinds = [np.array(stack[name]) for name in (*OF_LAYERS, "active", "strips")]
    kinds = [x for x in kinds if x.shape[:1] == z.shape]
    kinds.append(np.array([hash(material) for material in stack["materials"]]))
    for period in range(1, min(len(z) // 2, _LONGEST_PERIOD) + 1):
        even = np.allclose(z[period:] - z[:-period], z[period] - z[0], rtol=1e-9, atol=0)
        if even and all(np.array_equal(x[period:], x[:-period]) for x in kinds):
            return period
    return 0


def is_uniform(stack: dict[str, Any]) -> bool:
    """Whether the layers are evenly spaced, alike, and give nothing but x and y."""
    plain = all(stack[name] is None for name in (*STACK_READOUT, "shift"))
    return plain and period_of(stack) == 1


def _check_order(z: np.ndarray, thickness: np.ndarray, planes: np.ndarray) -> None:
    rounding = 1e-12 * np.abs(z).max()
    for i in np.flatnonzero(z[:-1] + thickness[:-1] > z[1:] + rounding):
        raise InputError(
            f"Layer {i + 2} starts at z = {z[i + 1]:g} cm, before layer {i + 1} ends at"
            f" {z[i] + thickness[i]:g} cm: list layers in order of z, with no overlap."
        )
    for shared in planes[:-1][np.diff(planes) <= 0]:
        raise InputError(f"Two active layers are at z = {shared:g} cm: move or merge them.")


def _layer_sigma(sigma: Any, active: tuple[bool, ...]) -> Any:
    layers = len(active)
    if sigma.ndim < 2:
        sigma = sigma.reshape((-1, 1) if sigma.size == layers else (1, -1))
    if sigma.ndim > 2 or len(sigma) not in (1, layers) or not 1 <= sigma.shape[1] <= 3:
        raise InputError(
            "The sigma of a stack is one number, a pair for x and y, or three for x, y and z, once"
            " or for each layer."
        )
    columns = np.minimum(np.arange(3), sigma.shape[1] - 1)
    return sigma[:, columns] * np.outer(active, [1.0, 1.0, sigma.shape[1] == 3])
