"""A beam telescope, and tracks through it that owe nothing to the simulator."""

import numpy as np

import jaxtrack as jt

PITCH, THICKNESS, SIGMA = 3.0, 0.03, 4e-4
OPTIONS = {"model": "paper", "paraxial": True}


def telescope(planes=6, sigma=SIGMA):
    return jt.Detector.uniform_stack(
        planes=planes, pitch=PITCH, thickness=THICKNESS, material="silicon", sigma=sigma, start=0
    )


def kick(p):
    return 13.6 / p * np.sqrt(THICKNESS / telescope().materials[0].radiation_length)


def beam(p, tracks, *, seed, planes=6, shift=0.0, rotation=0.0, divergence=0.02):
    """(tracks, planes, 3) hits, as planes record them that lie off by (planes, 3) and degrees."""
    rng = np.random.default_rng(seed)
    shift, z = shift + np.zeros((planes, 3)), PITCH * np.arange(planes)
    turns = rng.normal(size=(tracks, planes, 2)) * np.reshape(kick(p), (-1, 1, 1))
    slopes = rng.normal(0, divergence, (tracks, 1, 2)) + turns.cumsum(1)
    true = rng.uniform(-1, 1, (tracks, 1, 2)) + PITCH * (slopes.cumsum(1) - slopes)
    x, y = np.moveaxis(true + slopes * shift[:, 2:] - shift[:, :2], 2, 0)
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    own = np.stack([cos * x + sin * y, cos * y - sin * x], 2) + rng.normal(0, SIGMA, true.shape)
    return np.concatenate([own, np.broadcast_to(z[:, None], (tracks, planes, 1))], 2)


def dense_log_likelihood(hits, p, sigma=SIGMA):
    """Of all tracks' kinks, as one Gaussian for each view."""
    bend = np.diff(np.eye(hits.shape[1]), 2, axis=0) / PITCH
    kinks = np.einsum("kn,tnv->tvk", bend, hits[..., :2]).reshape(-1, len(bend))
    covariance = kick(p) ** 2 * np.eye(len(bend)) + sigma**2 * bend @ bend.T
    chi2 = (kinks @ np.linalg.inv(covariance) * kinks).sum()
    return -(chi2 + len(kinks) * np.linalg.slogdet(covariance)[1]) / 2
