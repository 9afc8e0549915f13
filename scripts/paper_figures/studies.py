"""The simulations behind sections 3 and 4: one view, in the paper's model."""

import sys
import warnings
from itertools import product
from typing import Any

import jax
import numpy as np

import jaxtrack as jt
from jaxtrack.kalman.filter import StateSpace, misfit, run_filter
from jaxtrack.measurements.series import Series, Steps

PAPER: dict[str, Any] = {"model": "paper", "paraxial": True}
# The momenta, and the number of tracks at each. The paper states neither for these scans.
SCANS = {
    "silicon": (2.0 ** np.arange(12), 10000),
    "gas": (2.0 ** np.arange(-1, 9), 10000),
    "lar": ([10, 30, 100, 300, 1000, 3000, 6000, 17100, 50000], 2000),
}
SILICON = jt.get_detector("silicon")
SIGMA, KICK = 0.007, (13.6 / 50) ** 2 * 0.05 / 9.4  # in its steps of 1 cm, at 50 MeV/c
CHUNK, MOST_HITS = 20000, 5_000_000


def run_all(statistics: float) -> dict[str, Any]:
    def scaled(tracks: int) -> int:
        return max(20, round(tracks * statistics))

    studies = {"filter": (validate_filter, scaled(10**6)), "width": (widths, scaled(10000))}
    for name, (momenta, tracks) in SCANS.items():
        studies[name] = (scan, jt.get_detector(name), momenta, scaled(tracks))
    studies["parametric"] = (parametric, scaled(1000))
    results = {}
    for name, (study, *arguments) in studies.items():
        print(f"Simulating: {name}", file=sys.stderr, flush=True)
        results[name] = {key: np.asarray(x).tolist() for key, x in study(*arguments).items()}
    return results


def as_arrays(results: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    return {name: {key: np.array(x) for key, x in each.items()} for name, each in results.items()}


def silicon_space(hits: Any) -> StateSpace:
    """For the filter, from x at each plane: (planes, tracks)."""
    rise = (hits[1:] - hits[:-1])[:, None]
    one = np.ones((len(rise), 1, 1))
    steps = Steps(one, rise, SIGMA**2 * one, one, one, 0 * one, one)
    return Series(SIGMA**2 * one[0], steps).state_space()


def validate_filter(tracks: int) -> dict[str, Any]:
    """The rms of the filter's errors and innovations at each plane, and what it expects of them."""

    @jax.jit
    def squares(hits: Any, errors: Any) -> Any:
        state, (new,) = run_filter(silicon_space(hits), np.full((1, 1, 1), KICK))[1]
        found = ((state.mean[0][:, 0] + errors[2:]) ** 2).mean(1), (new.value[:, 0] ** 2).mean(1)
        return *found, state.covariance[0][0][:, 0, 0], 1 / new.precision[:, 0, 0]

    size, sums = min(tracks, CHUNK), []
    for seed in range(tracks // size):
        true = jt.simulate(SILICON.with_sigma(0), 50, tracks=size, seed=seed, views=1, **PAPER)
        errors = np.random.default_rng(seed).normal(0, SIGMA, (56, size))
        sums.append(squares(true.points[:, 0].reshape(size, 56).T + errors, errors))
    names = ("position", "innovation", "expected_position", "expected_innovation")
    return dict(zip(names, np.mean(sums, axis=0) ** 0.5, strict=True)) | {"n": len(sums) * size}


def widths(tracks: int) -> dict[str, Any]:
    """The paper's RMS_p / p from the full width at half maximum of p(s), on 50 MeV/c tracks."""
    sample = jt.simulate(SILICON, 50, tracks=tracks, seed=100, views=1, **PAPER)
    space = silicon_space(sample.points[:, 0].reshape(tracks, 56).T)
    ratio = np.geomspace(0.08, 6, 500)
    curves = jax.lax.map(lambda s: misfit(space, s[None, None, None]).log_likelihood, ratio * KICK)
    density = np.exp(curves - curves.max(0))
    best = ratio[density.argmax(0)]
    width = np.gradient(ratio) @ (density > 0.5) / np.sqrt(8 * np.log(2)) / best / 2
    shown = np.abs(best**-0.5 - 49.9 / 50).argmin()  # like the track that the paper shows
    return {"ratio": ratio, "density": density[:, shown], "p": 50 / best**0.5, "width": width}


def scan(detector: jt.Detector, momenta: Any, tracks: int, seed: int = 200) -> dict[str, Any]:
    """Fit tracks at each momentum. Straight ones have no finite p, and an s of 0."""
    p = np.repeat(np.asarray(momenta, float), tracks)
    parts = np.split(p, len(momenta)) if len(p) * detector.n_hits > MOST_HITS else [p]
    fitted = [fit_ratios(detector, part, 1000 * seed + i) for i, part in enumerate(parts)]
    ratio, low, high = np.concatenate(fitted, axis=1).reshape(3, -1, tracks)
    finite = np.ma.masked_invalid(ratio)
    quantiles = np.quantile(ratio**-2, [0.158655, 0.5, 0.841345], axis=1) ** 0.5
    with np.errstate(divide="ignore", invalid="ignore"):
        median, spread = 1 / quantiles[1], np.log(quantiles[2] / quantiles[0]) / 2
    return {
        "n": tracks,
        "p": momenta,
        "mean": finite.mean(1),
        "rms": finite.std(1),
        "median": median,
        "spread": spread,
        "mean_s": (ratio**-2).mean(1),
        "rms_s": (ratio**-2).std(1) / 2,
        "straight": np.isinf(ratio).mean(1),
        "coverage": ((low <= 1) & (high >= 1)).mean(1),
    }


def fit_ratios(detector: jt.Detector, p: np.ndarray, seed: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.InputWarning)
        fit = jt.fit(jt.simulate(detector, p, seed=seed, views=1, **PAPER), detector, **PAPER)
    if np.isnan(fit.p).any():
        raise RuntimeError(f"Some tracks were not fitted: {set(fit.status)}.")
    return np.stack([fit.p, fit.p_low, fit.p_high]) / p


def parametric(tracks: int) -> dict[str, Any]:
    """The paper's 108 silicon detectors. Only thickness over X0 matters, so X0 stays fixed."""
    rows, momenta = [], 2.0 ** np.arange(12)
    grid = product((23, 46, 56, 92), (0.5, 1, 2), (4.685, 9.37, 18.74), (2.5e-5, 5e-5, 1e-4))
    for seed, (planes, pitch, x0, variance) in enumerate(grid, start=300):
        layer = {"thickness": 0.05 * 9.4 / x0, "material": SILICON.materials[0]}
        detector = jt.Detector.uniform_stack(
            planes=planes, pitch=pitch, sigma=variance**0.5, **layer
        )
        found = scan(detector, momenta, tracks, seed)
        rows.append(
            {name: found[name] for name in ("rms", "rms_s", "spread", "coverage")}
            | {"planes": planes + 0 * momenta, "u": jt.theory.scales(detector, momenta).u}
            | {"heuristic": jt.theory.heuristic_resolution(detector, momenta, views=1).value}
            | {"bound": jt.theory.uniform_bound(detector, momenta, views=1)}
        )
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]} | {"n": tracks}
