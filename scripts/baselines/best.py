"""Run a baseline on a sample at its best settings, which are chosen knowing the truth."""

import json
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from scripts.baselines import augmented_kalman, autocovariance, cell, segment_angles, with_spine
from scripts.baselines.setup import Setup
from scripts.samples import Sample
from scripts.score import score

BASELINES = {
    "spine": with_spine,
    "cell": cell,
    "segment_angles": segment_angles,
    "augmented_kalman": augmented_kalman,
    "autocovariance": autocovariance,
}
TUNING_TRACKS = 500  # or a seventh of a larger sample
# A bias can be calibrated away. But a setting that always answers with the least momentum that
# reaches the last hit has a fine resolution on a narrow sample, and measures nothing.
LARGEST_BIAS = 0.2
LARGEST_BIAS_IF_WIDE = 0.5  # where the momenta span a factor of ten
RECO_SIGMA_FACTORS = (1.0, 1.5, 2.0)  # for hits whose errors are not the stated ones
ROUNDS = 2  # of the scans

Setting = dict[str, Any]


def read_tracks(path: Path) -> list[np.ndarray]:
    hits = pd.read_parquet(path)
    starts = np.flatnonzero(np.diff(hits["track_id"])) + 1
    return np.split(hits[["x", "y", "z"]].to_numpy(float), starts)


def rank(figures: dict[str, float], *, wide: bool = False) -> tuple[float, float]:
    """Lower is better: the resolution, among the settings with a tolerable bias."""
    tolerated = LARGEST_BIAS_IF_WIDE if wide else LARGEST_BIAS
    return max(abs(figures["bias"]), tolerated), figures["resolution"]


def best_setting(
    method: ModuleType, options: list[Setting], trial: Callable[[Setting], tuple[float, float]]
) -> Setting:
    """The best of the options, improved along each of the method's `SCANS` in turn."""
    once = cache(lambda items: trial(dict(items)))

    def best_of(settings: list[Setting]) -> Setting:
        return min(settings, key=lambda setting: once(tuple(setting.items())))

    best = best_of(options)
    for name, values in ROUNDS * [*getattr(method, "SCANS", {}).items()]:
        best = best_of([best, *(best | {name: value} for value in values)])
    return best


def fit_at_best(
    method: ModuleType, tracks: list[np.ndarray], p_true: np.ndarray, sample: Sample
) -> tuple[np.ndarray, str] | None:
    """(tracks, 3) results and a note of the settings. None if the method is not for the sample."""
    setup = Setup.of(sample.detector, sample.beam.particle, sample.sigma)
    options = method.settings(setup, int(np.median([len(points) for points in tracks])))
    if not options or (sample.unordered and method is not with_spine):
        return None
    tuning = max(TUNING_TRACKS, len(tracks) // 7)
    wide = sample.beam.p_max >= 10 * sample.beam.p_min
    if sample.reco and method is not with_spine:  # which scans its own error
        factors = RECO_SIGMA_FACTORS
        options = [each | {"sigma": round(f * setup.sigma, 6)} for each in options for f in factors]

    def run(some: list[np.ndarray], sigma: float = setup.sigma, **setting: Any) -> np.ndarray:
        pitch = 2 * setup.pitch if sample.reco else setup.pitch
        return method.fit(some, replace(setup, sigma=sigma, pitch=pitch), **setting)

    def trial(setting: Setting, count: int = tuning) -> tuple[float, float]:
        p, low, high = run(tracks[:count], **setting).T
        return rank(score(p, low, high, p_true[:count]), wide=wide)

    best = best_setting(method, options, trial)
    if sample.readout and method is with_spine:
        other = best_setting(method, [with_spine.SECOND_START], trial)
        best = min(best, other, key=lambda setting: trial(setting, len(tracks)))
    note = ", ".join(f"{name}={value}" for name, value in best.items())
    if sample.stops:
        # There the best setting may be one that answers with the range, whatever the scattering.
        halves = [points[: len(points) // 2] for points in tracks[:tuning]]
        bias = np.median(np.fmin(run(halves, **best)[:, 0] / p_true[:tuning], np.inf)) - 1
        note += f"; bias on first halves {100 * bias:+.0f}"
    return run(tracks, **best), note


def cached_fit(
    name: str, path: Path, p_true: np.ndarray, sample: Sample, folder: Path
) -> tuple[np.ndarray, str] | None:
    """`fit_at_best` on a file, kept until that file or the method's module changes."""
    method = BASELINES[name]
    digest = zlib.crc32(path.read_bytes() + Path(str(method.__file__)).read_bytes())
    kept = folder / f"{path.stem}.{name}.{digest:08x}.json"
    if not kept.exists():
        found = fit_at_best(method, read_tracks(path), p_true, sample)
        if found is None:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        partial = kept.with_suffix(".partial")
        partial.write_text(json.dumps([found[0].tolist(), found[1]]))
        partial.replace(kept)
    results, note = json.loads(kept.read_text())
    return np.array(results), note
