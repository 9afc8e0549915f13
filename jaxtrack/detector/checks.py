"""Checking a detector's attributes, and bringing them to their standard shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.physics.checks import HUGE, is_traced, numbers, scalar
from jaxtrack.physics.materials import get_material
from jaxtrack.physics.particles import particle_name

MAX_LAYERS = 100_000
MAX_HITS = 1_000_000
BULK_ERRORS = ("sigma_spread", "mean_scale", "shared_sigma", "shared_length")


def checked_fields(given: dict[str, Any]) -> dict[str, Any]:
    medium = given["medium"]
    common = {
        "name": str(given["name"]),
        "medium": None if medium is None else get_material(medium),
        "particle": particle_name(given["particle"]),
        "correlation": scalar(given["correlation"], "correlation", low=-0.999, high=0.999),
        "density_scale": scalar(given["density_scale"], "density_scale", high=1e6),
    }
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
    return layers | hits | _varying_errors(given)


def _varying_errors(given: dict[str, Any]) -> dict[str, Any]:
    spread, scale, size, length = (given[name] for name in BULK_ERRORS)
    if (size is None) != (length is None):
        raise InputError("An error that hits share needs both shared_sigma and shared_length.")
    if size is not None:
        size, length = numbers(size, "shared_sigma"), scalar(length, "shared_length", low=1e-7)
        if size.shape not in ((), (1,), (3,)):
            raise InputError("shared_sigma is one number, or three for x, y and z.")
        size = size * np.ones(3)
    spread = None if spread is None else scalar(spread, "sigma_spread", high=10)
    scale = None if scale is None else scalar(scale, "mean_scale", low=0.1, high=10)
    return dict(zip(BULK_ERRORS, (spread, scale, size, length), strict=True))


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
    can_float = is_traced(z, thickness, fields["sigma"]) or is_uniform(fields)
    return fields | {"floating": bool(given["floating"]) and can_float}


def is_uniform(stack: dict[str, Any]) -> bool:
    """Whether the layers are evenly spaced, active and alike."""
    alike = not (np.ptp(stack["thickness"]) or np.ptp(stack["sigma"], axis=0).any())
    even = np.allclose(np.diff(stack["z"]), stack["pitch"], rtol=1e-9, atol=0)
    return alike and even and all(stack["active"]) and len(set(stack["materials"])) == 1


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
            "The sigma of a stack is one number or a pair for x and y, once or for each layer."
        )
    columns = np.array([0, min(1, sigma.shape[1] - 1), 0])
    return sigma[:, columns] * np.outer(active, [1.0, 1.0, 0.0])
