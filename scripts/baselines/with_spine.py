"""The scattering fit of SPINE (github.com/DeepLearnPhysics/spine), which knows only liquid argon.

It is called as SPINE's own post-processor calls it. It gives no interval. It needs no order
of the hits, but for the first.
"""

from typing import Any

import numpy as np

from scripts.baselines.setup import Setup

LENGTHS = (3.0, 5.0, 7.0, 10.0, 14.0, 17.0, 20.0, 25.0, 30.0, 40.0, 55.0)
# At one length only res_a / length**res_b matters, so res_b keeps its default.
SCANS: dict[str, tuple[Any, ...]] = {
    "res_a": (0.02, 0.04, 0.06, 0.09, 0.12, 0.18, 0.25, 0.35, 0.5),
    "res_scale_ratio": (2.25, 4.0, 8.0, 15.0, 30.0),
    "res_weight_ratio": (0.0, 0.01, 0.03, 0.1, 0.3),
    "segment_length": LENGTHS,
    "method": ("bin_pca", "step", "step_next"),
}
# Steps and delta rays give a second optimum, of short segments and a heavy tail. Scans that start
# with long segments do not reach it.
SECOND_START = {
    "method": "bin_pca",
    "segment_length": 14.0,
    "res_a": 0.09,
    "res_weight_ratio": 1.0,
    "res_scale_ratio": 30.0,
}


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    """Where the scans start: SPINE's own resolution, and a line fit's with and without a tail."""
    if not setup.liquid_argon:
        return []
    return [
        {
            "method": method,
            "segment_length": length,
            "res_a": round(float(res_a), 3),
            "res_weight_ratio": weight,
            "res_scale_ratio": 15.0,
        }
        for length in LENGTHS[::2]
        for line_fit in [setup.sigma * np.sqrt(24 * setup.pitch) / length**0.25]
        for method, res_a, weight in (
            ("bin_pca", 0.25, 0.0),
            ("step", 0.25, 0.0),
            ("bin_pca", line_fit, 0.0),
            ("bin_pca", line_fit, 0.1),
        )
        if length < n_hits * setup.pitch
    ]


def fit(
    tracks: list[np.ndarray],
    setup: Setup,
    *,
    segment_length: float,
    method: str = "bin_pca",
    **resolution: float,
) -> np.ndarray:
    """`resolution` holds keywords of SPINE's. A `res_weight_ratio` turns `res_mixture` on."""
    from spine.physics.mcs import mcs_angles, mcs_fit
    from spine.physics.tracking import get_track_segments

    resolution["res_mixture"] = resolution.get("res_weight_ratio", 0) > 0
    result = np.full((len(tracks), 3), np.nan)
    for row, track in zip(result, tracks, strict=True):
        points = np.ascontiguousarray(track, np.float32)
        directions = get_track_segments(points, segment_length, points[0], method=method)[1]
        if len(directions) > 1:
            with np.errstate(invalid="ignore"):  # its cost is infinite where a trial stops early
                kinetic = mcs_fit(mcs_angles(directions), setup.mass, segment_length, **resolution)
            row[0] = np.sqrt(kinetic * (kinetic + 2 * setup.mass))
    return result
