"""The residuals on each layer or module, before and after alignment."""

import numpy as np

from jaxtrack.calibration.alignment import Residuals
from jaxtrack.calibration.calibrate import Calibration
from jaxtrack.errors import InputError
from jaxtrack.plot.style import BLUE, GREY, RED, Figure, label, new_figure

_UM = 1e4
_MANY = 24  # layers or modules, beyond which marks are small


def plot_alignment(calibration: Calibration) -> Figure:
    """Draw how far hits lie from the track through all other hits, before and after alignment.

    Parameters
    ----------
    calibration : Calibration
        From `jaxtrack.calibrate` with `align=True`.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each of the two, with its own scale. On the left are the median and the central
        68% on each layer or module, and on the right all residuals together.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 300.0, tracks=200, model="paper")
    >>> found = jt.calibrate(tracks, "silicon", model="paper", align=True)
    >>> len(jt.plot.plot_alignment(found).axes)
    4
    """
    found, detector = calibration.alignment, calibration.detector
    if found is None:
        raise InputError("This calibration has no alignment to draw: give it align=True.")
    places = np.array(detector.modules) if detector.is_bulk else detector.z[list(detector.active)]
    figure, panels = new_figure(2, 2, panel=(4.6, 2.8), width_ratios=[3, 2])
    stages = ("Before", found.before, RED), ("After", found.after, BLUE)
    for (name, residuals, colour), by_part, overall in zip(
        stages, panels[::2], panels[1::2], strict=True
    ):
        by_part.axhline(0, color=GREY, linewidth=0.8)
        size = 5 if len(places) <= _MANY else 2
        for axis, marker in zip(np.unique(residuals.axis), "os", strict=False):
            parts, (low, middle, high) = _quantiles(residuals, axis)
            by_part.errorbar(
                places[parts] + (axis - 0.5) * np.ptp(places) / max(len(places), 12) / 4,
                middle,
                [middle - low, high - middle],
                fmt=marker,
                color=colour,
                markerfacecolor="white" if axis else colour,
                markersize=size,
                elinewidth=size / 5,
                label="across strips" if detector.strips and not axis else "xy"[axis],
            )
        where = "module" if detector.is_bulk else "z [cm]"
        label(by_part, where, "residual [µm]", title=f"{name} alignment")
        # Above the panel, where its marks cannot be taken for residuals.
        by_part.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
        values = _UM * residuals.value
        width, reach = np.quantile(np.abs(values), [0.6827, 0.98])
        overall.hist(values, 60, range=(-1.3 * reach, 1.3 * reach), color=colour)
        overall.locator_params("x", nbins=5)
        label(overall, "residual [µm]", "hits", title=f"68% within {width:.3g} µm")
    return figure


def _quantiles(residuals: Residuals, axis: int) -> tuple[np.ndarray, np.ndarray]:
    part, value = (x[residuals.axis == axis] for x in (residuals.part, residuals.value))
    parts = np.unique(part)
    each = [np.quantile(value[part == one], [0.1587, 0.5, 0.8413]) for one in parts]
    return parts, _UM * np.transpose(each)
