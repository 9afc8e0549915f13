"""One shape of fit for all tests here, since compiling takes longer than anything else."""

import numpy as np
import pytest

import jaxtrack as jt


@pytest.fixture(scope="session")
def muons():
    momenta = np.geomspace(150, 600, 160)
    return jt.simulate("silicon", momenta, particle="muon", model="gaussian", seed=4)


@pytest.fixture(scope="session")
def options():
    return {"detector": "silicon", "particle": "muon", "model": "gaussian"}


@pytest.fixture(scope="session")
def fit(muons, options):
    return jt.fit(muons, **options)
