import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxtrack as jt

BULK = jt.Detector.bulk("liquid_argon", sigma=0.1, pitch=1, length=12, correlation=0.3)
STACK = jt.Detector.stack(
    z=[0, 1, 2.5, 4, 9],
    thickness=0.3,
    material=["silicon", "lead", "silicon", "iron", "silicon"],
    active=[True, False, True, True, True],
    sigma=0.01,
    medium="water",
    correlation=0.3,
)


@pytest.mark.parametrize(
    ("detector", "model"), [(BULK, "gaussian"), (STACK, "gaussian"), (STACK, "paper")]
)
def test_gradients_match_differences_and_stay_finite_on_stopped_tracks(x64, detector, model):
    keys = jax.random.split(jax.random.key(0), 3)
    start, unflatten = ravel_pytree((detector, jnp.array([300.0, 150.0, 95.0])))
    options = {"model": model, "n_hits": detector.n_hits, "direction": (0.2, 0.1, 1)}

    def score(flat):
        traced, momenta = unflatten(flat)
        hits, valid = jax.vmap(lambda k, p: jt.simulate_hits(k, traced, p, **options))(
            keys, momenta
        )
        return jnp.sum(jnp.sin(hits) * valid[..., None]), valid

    evaluate = jax.jit(jax.value_and_grad(score, has_aux=True))
    (_, valid), gradient = evaluate(start)
    assert valid[0].all() and valid[2].all() == (model == "paper")
    sizes = 1e-6 * np.maximum(np.abs(start), 1)
    differences = [
        (evaluate(start + step)[0][0] - evaluate(start - step)[0][0]) / (2 * step.sum())
        for step in np.diag(sizes)
    ]
    assert np.asarray(gradient) == pytest.approx(np.array(differences), rel=1e-5, abs=1e-7)
    assert np.all(gradient[-3:] != 0)
    assert np.isfinite(evaluate(start.at[-3:].set(jnp.array([1e-3, 1.0, 20.0])))[1]).all()


def test_float32_must_be_asked_for_and_gives_the_right_spread():
    with pytest.raises(jt.InputError, match="float32"):
        jt.simulate_hits(jax.random.key(0), BULK, 1e4)
    keys = jax.random.split(jax.random.key(1), 5000)
    hits, _ = jax.vmap(
        lambda key: jt.simulate_hits(key, BULK.with_sigma(0), 1e4, substeps=2, precision="float32")
    )(keys)
    assert hits.shape == (5000, 12, 3)
    assert np.var(hits[:, -1, :2]) == pytest.approx(1.36e-3**2 * 11**3 / 3 / 14, rel=0.05)


def test_single_scatters_are_refused(x64):
    with pytest.raises(jt.InputError, match="no gradient"):
        jt.simulate_hits(jax.random.key(0), BULK, 100, model="moliere")
