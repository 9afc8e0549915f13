"""Tracks for the tests of the estimator, made without jaxtrack's simulator or read from Geant4."""

from pathlib import Path

import numpy as np

import jaxtrack as jt
from scripts.score import score

DATA = Path(__file__).parent.parent / "data"
LAR_X0 = 14.0


def geant4(name):
    return jt.read(DATA / f"{name}.parquet")


def scores(fit):
    return score(fit.p, fit.p_low, fit.p_high, fit.p_true)


def check_coverage(fit):
    """Within 2.5 statistical errors: 62 to 74% for 400 tracks."""
    error = np.sqrt(0.6827 * 0.3173 / len(fit))
    assert abs(scores(fit)["coverage"] - 0.6827) < 2.5 * error


def paper_track(rng, p, steps, sigma, x0=LAR_X0):
    """Paraxial hits with a kick at each, from half of the step on either side."""
    variance = (13.6 / p) ** 2 / x0 * np.r_[0, (steps[1:] + steps[:-1]) / 2]
    slopes = np.cumsum(rng.normal(size=(len(steps), 2)) * np.sqrt(variance)[:, None], axis=0)
    xy = np.r_[np.zeros((1, 2)), np.cumsum(slopes * steps[:, None], axis=0)]
    return np.c_[
        xy + rng.normal(size=xy.shape) * np.reshape(sigma, (-1, 1)), np.r_[0, steps.cumsum()]
    ]


def dense_log_likelihood(points, sigma, x0=LAR_X0):
    """Of `paper_track`, as a function of an array of ln p, from N x N matrices."""
    z = points[:, 2]
    arm = np.maximum(z[:, None] - z[1:-1], 0)
    scattering = arm * (z[2:] - z[:-2]) / 2 * 13.6**2 / x0 @ arm.T
    across_lines = np.linalg.svd(np.c_[np.ones_like(z), z])[0][:, 2:]
    noise = across_lines.T * np.broadcast_to(sigma, z.shape) ** 2 @ across_lines
    whiten = np.linalg.inv(np.linalg.cholesky(noise)) @ across_lines.T
    modes, vectors = np.linalg.eigh(whiten @ scattering @ whiten.T)
    power = ((vectors.T @ whiten @ points[:, :2]) ** 2).sum(1)

    def curve(log_p):
        variance = 1 + np.multiply.outer(np.exp(-2 * np.asarray(log_p)), np.maximum(modes, 0))
        return -(power / variance / 2 + np.log(variance)).sum(-1)

    return curve
