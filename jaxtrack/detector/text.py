"""How a detector prints, in a terminal and in a notebook."""

from collections import Counter
from html import escape
from typing import Any

import jax
import numpy as np

from jaxtrack.detector.fields import DetectorFields


def summary(detector: DetectorFields) -> dict[str, str]:
    """A line of text for each thing worth knowing."""
    kind = "bulk" if detector.is_bulk else "floating stack" if detector.floating else "stack"
    if not _is_plain(detector):
        return {"kind": f"{kind}, traced or transformed"}
    rows = {"kind": kind}
    sigma = np.asarray(detector.sigma)
    if not detector.is_bulk:
        sigma = sigma[np.array(detector.active), : 2 + bool(sigma[:, 2].any())]
        thickness = np.asarray(detector.thickness)
        rows["layers"] = ", ".join(
            f"{n} of {material} ({_span(thickness[[m == material for m in detector.materials]])})"
            for material, n in Counter(detector.materials).items()
        )
    if medium := detector.medium:
        scale = float(detector.density_scale)
        rows["medium"] = f"{medium}, X0 {medium.radiation_length:.4g} cm"
        rows["medium"] += f", density times {scale:.4g}" if scale != 1 else ""
    errors = [_span(column) for column in np.atleast_2d(sigma).T]
    per_axis = ", ".join(f"{axis} {error}" for axis, error in zip("xyz", errors, strict=False))
    rows["hits"] = f"{detector.n_hits} at a pitch of {_span(detector.pitch)}"
    rows["length"] = _span(detector.length)
    rows["hit error"] = errors[0] if len(set(errors)) == 1 else per_axis
    if detector.correlation:
        rows["hit error"] += f", correlation {float(detector.correlation):.3g}"
    if detector.sigma_spread is not None:
        rows["hit error"] += f", spread {float(detector.sigma_spread):.2g}"
    if detector.mean_scale is not None:
        rows["hit error"] += f", times {float(detector.mean_scale):.2g} in means"
    if detector.shared_sigma is not None:
        rows["shared error"] = (
            f"{_span(detector.shared_sigma)} over {_span(detector.shared_length)}"
        )
    if detector.cell_length:
        rows["cells"] = f"at least {_span(detector.cell_length)} long"
    if detector.smoothing_length:
        rows["smoothed"] = f"over {_span(detector.smoothing_length)}"
    if detector.step_rate:
        rows["steps"] = f"of {_span(detector.step_size)}, one in {1 / detector.step_rate:.3g} cm"
    for name in ("interval", "scattering", "energy_loss"):
        if (scale := getattr(detector, f"{name}_scale")) is not None and scale != 1:
            rows[name.replace("_", " ")] = f"times {float(scale):.3g}"
    return rows | _readout(detector) | {"particle": detector.particle}


def _readout(detector: DetectorFields) -> dict[str, str]:
    rows = {}
    if detector.strips:
        angles = Counter(np.asarray(detector.stereo)[np.array(detector.strips)].tolist())
        rows["strips"] = ", ".join(f"{n} at {angle:.4g} degrees" for angle, n in angles.items())
    if detector.sigma_slope is not None:
        errors = np.asarray(detector.sigma_slope)[np.array(detector.active)]
        rows["slopes"] = f"to {_span(errors, unit='')}"
        if detector.slope_growth is not None:
            along, across = np.asarray(detector.slope_growth)
            rows["slopes"] += f", plus tan(theta) times {along:.3g} along and {across:.3g} across"
    if detector.shift is not None:
        rows["aligned"] = f"by shifts of up to {_span(np.abs(detector.shift).max())}"
    return rows


def _is_plain(detector: DetectorFields) -> bool:
    """False for what JAX makes of a detector: tracers, batches, gradients, shapes."""
    leaves = jax.tree.leaves(detector)
    concrete = (float, np.ndarray, jax.Array)
    if not all(isinstance(x, concrete) and not isinstance(x, jax.core.Tracer) for x in leaves):
        return False
    return np.shape(detector.pitch) == () and bool(leaves) and bool(detector.pitch > 0)


def _span(values: Any, unit: str = " cm") -> str:
    low, high = f"{np.min(values):.5g}", f"{np.max(values):.5g}"
    return f"{low}{unit}" if low == high else f"{low} to {high}{unit}"


def as_text(detector: DetectorFields) -> str:
    rows = (f"  {label:<10} {text}" for label, text in summary(detector).items())
    return "\n".join([f"Detector {detector.name!r}", *rows])


def as_html(detector: DetectorFields) -> str:
    rows = "".join(
        f'<tr><th>{label}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for label, text in summary(detector).items()
    )
    return f"<table><caption>Detector {escape(detector.name)}</caption>{rows}</table>"
