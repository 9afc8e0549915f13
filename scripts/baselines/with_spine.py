"""The scattering fit of SPINE (github.com/DeepLearnPhysics/spine), which knows only liquid argon.

It is called as SPINE's own post-processor calls it. It gives no interval. It needs no order
of the hits, but for the first.
"""

from typing import Any

import numpy as np

from scripts.baselines.setup import Setup


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    if not setup.liquid_argon:
        return []
    return [
        {"segment_length": length, "method": method, "own_resolution": own}
        for length in (3.0, 5.0, 7.0, 10.0, 14.0, 20.0, 30.0, 40.0, 55.0)
        for method, own in (("bin_pca", True), ("bin_pca", False), ("step", True))
        if length < n_hits * setup.pitch
    ]


def fit(
    tracks: list[np.ndarray],
    setup: Setup,
    *,
    segment_length: float,
    method: str = "bin_pca",
    own_resolution: bool = True,
) -> np.ndarray:
    """Without `own_resolution`, SPINE's angular resolution is that of a line fit to these hits."""
    from spine.physics.mcs import mcs_angles, mcs_fit
    from spine.physics.tracking import get_track_segments

    line_fit = {"res_a": setup.sigma * np.sqrt(24 * setup.pitch), "res_b": 1.5}
    resolution = {} if own_resolution else line_fit
    result = np.full((len(tracks), 3), np.nan)
    for row, track in zip(result, tracks, strict=True):
        points = np.ascontiguousarray(track, np.float32)
        directions = get_track_segments(points, segment_length, points[0], method=method)[1]
        if len(directions) > 1:
            with np.errstate(invalid="ignore"):  # its cost is infinite where a trial stops early
                kinetic = mcs_fit(mcs_angles(directions), setup.mass, segment_length, **resolution)
            row[0] = np.sqrt(kinetic * (kinetic + 2 * setup.mass))
    return result
