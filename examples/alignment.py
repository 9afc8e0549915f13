"""Recover where the planes of a tracker really are, from the gradient of the tracks' likelihood.

python examples/alignment.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxtrack as jt

PLANES, TRACKS, MOMENTUM = 10, 2000, 500.0
OPTIONS = {"model": "paper", "paraxial": True}
NOMINAL = jt.Detector.stack(z=2 * np.arange(PLANES), thickness=0.03, material="silicon", sigma=2e-3)
MICRON = 1e-4


def padded(inner):
    """The end planes define the frame: tracks cannot see a shift, shear or stretch of the whole."""
    return jnp.pad(inner.reshape(PLANES - 2, 3), ((1, 1), (0, 0))) * MICRON


def record(shifts, random):
    """The hits of inclined tracks in the shifted planes, as the nominal geometry reports them."""
    direction = np.column_stack([random.uniform(-0.7, 0.7, (TRACKS, 2)), np.ones(TRACKS)])
    real = NOMINAL.replace(z=NOMINAL.z + shifts[:, 2])
    tracks = jt.simulate(real, MOMENTUM, direction=direction, seed=1, **OPTIONS)
    return tracks.points.reshape(TRACKS, PLANES, 3) - np.asarray(shifts)


def misfit(inner, hits):
    shifts = padded(inner)
    detector = NOMINAL.replace(z=NOMINAL.z + shifts[:, 2])
    each = jax.vmap(lambda track: jt.log_likelihood(MOMENTUM, track + shifts, detector, **OPTIONS))
    return -each(hits).sum()


def align():
    """The true shifts of the inner planes in microns, those that were found, and their errors."""
    random = np.random.default_rng(1)
    true = random.normal(0, 100, 3 * (PLANES - 2))
    hits, slope = record(padded(true), random), jax.jit(jax.value_and_grad(misfit))
    found = minimize(slope, 0 * true, (hits,), jac=True, method="L-BFGS-B", tol=1e-12).x
    curvature = [slope(found + step, hits)[1] - slope(found, hits)[1] for step in np.eye(len(true))]
    return true, found, np.sqrt(np.diag(np.linalg.inv(curvature)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    true, found, error = (values.reshape(-1, 3) for values in align())
    print("rms in microns      x      y      z")
    for name, values in (("misalignment", true), ("left over", found - true), ("expected", error)):
        print(f"{name:14}", *(f"{rms:6.1f}" for rms in np.sqrt((values**2).mean(0))))
