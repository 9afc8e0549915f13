"""The limits and the budgets of a specification, as linear rules on the points of a `Space`.

Those that are not linear are margins, which must not be negative.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.limits import FACTORS, PER_LAYER, measured_errors
from jaxtrack.design.performance import Performance, radiation_lengths
from jaxtrack.design.polytope import Rule
from jaxtrack.design.repeats import tied_rows
from jaxtrack.design.space import Space
from jaxtrack.design.spec import Spec
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError

_CLOSEST = 1e-3  # of the mean spacing: two active planes at one z would give no direction


def box(spec: Spec, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each coordinate. They are equal where it is not free."""
    low, high = space.origin.copy(), space.origin.copy()
    for name, limits in spec.free.items():
        if isinstance(limits, dict):
            layers = zip(space.start.materials, space.start.thickness, strict=True)
            limits = np.array([limits.get(one.name, (own, own)) for one, own in layers])
        if name in FACTORS:  # the limits hold for the smallest hit error and for the largest
            sigma = space.start.sigma
            units = [sigma[sigma > 0].min(), sigma.max()] if name == "sigma" else space.unit[name]
            limits = space.coordinate(name, limits / units)
            limits = limits[::-1] if name == "sigma" and not space.start.is_bulk else limits
        if name == "stereo":  # other layers have no angle to turn
            limits = limits * np.c_[list(space.start.strips)]
        low[space.place[name]], high[space.place[name]] = limits.T
    return low, high


def rules(spec: Spec, space: Space) -> Iterator[Rule]:
    low, high = box(spec, space)
    for name in PER_LAYER + FACTORS:
        label = f"the limits of {name}" if name in spec.free else f"the fixed {name}"
        yield Rule(label, space.rows(name), low[space.place[name]], high[space.place[name]])
    for name, sections in spec.tied.items():
        free = (low < high)[space.place[name]]
        if len(rows := tied_rows(space.start, name, sections, free)):
            yield Rule(f"the tied {name}", rows @ space.rows(name), 0.0, 0.0)
    yield from (_bulk_rules if space.start.is_bulk else _stack_rules)(spec, space)


def margins(spec: Spec, detector: Detector, performance: Performance) -> dict[str, Array]:
    """By how much the efficiency and the user's own constraints hold. Traceable."""
    found = {}
    for name, value in spec.constraints.items():
        if name == "efficiency":
            low, high = value[0], value[1] + (value[1] == 1)
            found[name] = jnp.stack([performance.efficiency - low, high - performance.efficiency])
        elif callable(value):
            margin = value(detector, performance)
            if not isinstance(margin, Array | float) or jnp.result_type(margin).kind != "f":
                raise InputError(
                    f"The constraint {name} must return numbers that are not to be negative, such"
                    " as the limit less the value, and not whether it holds."
                )
            found[name] = jnp.ravel(margin)
    return found


def hits_rule(space: Space, label: str, least: float, most: float) -> Rule:
    """On the number of hits in a bulk."""
    limits = np.log(np.array([least, most]) * space.start.pitch / space.start.length)
    return Rule(label, space.rows("length") - space.rows("pitch"), *limits)


def spending(spec: Spec, detector: Detector) -> dict[str, float]:
    """What a detector takes of each budget."""
    spent = {"length": float(detector.length)}
    if detector.is_bulk:
        assert detector.medium is not None
        paths, materials = detector.length * detector.density_scale, (detector.medium,)
    else:
        paths, materials = detector.thickness, detector.materials  # type: ignore[assignment]
        spent["least_gap"] = float((np.diff(detector.z) - detector.thickness[:-1]).min())
    spent["material"] = float(np.sum(paths / np.array([x.radiation_length for x in materials])))
    spent["mass"] = float(np.sum(paths * np.array([x.density for x in materials])))
    if "cost" in spec.constraints:
        spent["cost"] = sum(_costs(spec, detector))
    return spent


def _costs(spec: Spec, detector: Detector) -> tuple[float, float]:
    """Of the channels and of the layers. A strip of width w has the error w / sqrt(12)."""
    prices = spec.constraints
    channels = (prices["width"] / 12**0.5 / measured_errors(detector)[:, : spec.views]).sum()
    channels *= detector.length / detector.pitch if detector.is_bulk else 1
    layers = sum(detector.active) * prices.get("layer_cost", 0)
    return float(channels * prices.get("channel_cost", 1)), layers


def _bulk_rules(spec: Spec, space: Space) -> Iterator[Rule]:
    sigma, pitch, pressure, length = map(space.rows, FACTORS)
    products = {"length": length, "material": length + pressure, "cost": length - pitch - sigma}
    products["mass"], spent = products["material"], spending(spec, space.start)
    for name, row in products.items():
        if name in spec.constraints:
            with np.errstate(divide="ignore", invalid="ignore"):
                limits = np.log(spec.constraints[name] / max(spent[name], 1e-300))
            yield Rule(f"the {name} budget", row, *limits)
    yield hits_rule(space, "least_hits", spec.least_hits, np.inf)


def _stack_rules(spec: Spec, space: Space) -> Iterator[Rule]:
    start, given = space.start, spec.constraints
    (z, offset), thickness = space.z_rows(), space.rows("thickness")
    label = "least_gap" if "least_gap" in given else "layers that do not overlap"
    gaps = np.diff(z, axis=0) - thickness[:-1]
    yield Rule(label, gaps, given.get("least_gap", 0) - np.diff(offset), np.inf)
    active = np.flatnonzero(start.active)
    closest = min(_CLOSEST * start.length / len(z), np.diff(start.z[active]).min())
    if given.get("least_gap", 0) < closest:
        least = closest - np.diff(offset[active])
        yield Rule("planes that do not coincide", np.diff(z[active], axis=0), least, np.inf)

    sums = {
        "length": (z[-1] + thickness[-1] - z[0], offset[-1]),
        "material": ((1 / radiation_lengths(start)) @ thickness, 0.0),
        "mass": (np.array([material.density for material in start.materials]) @ thickness, 0.0),
    }
    if "cost" in given:
        channels, layers = _costs(spec, start)
        sums["cost"] = (channels * space.rows("sigma"), layers)
    for name, (row, constant) in sums.items():
        if name in given:
            yield Rule(f"the {name} budget", row, *(given[name] - constant))
