"""The devices of a fit, each with its copy of the fit's constants."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.fitting.kernels import Hypothesis, Recipe
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.settings import Settings
from jaxtrack.runtime.blocks import find_devices


class Team(NamedTuple):
    recipe: Recipe
    devices: list[Any]
    constants: dict[Any, tuple[Detector, list[Hypothesis]]]

    @classmethod
    def of(cls, settings: Settings, views: int) -> "Team":
        devices = find_devices(settings.device)
        constants = settings.detector, settings.hypotheses()
        with jax.enable_x64(True):
            copies = {device: jax.device_put(constants, device) for device in devices}
        return cls(settings.recipe(views), devices, copies)


def stacked(results: Iterable[dict[str, Any]]) -> Columns:
    """The columns of several hypotheses on the host, with the hypothesis as their first axis."""
    each = list(results)
    return {name: np.stack([np.asarray(one[name]) for one in each]) for name in each[0]}
