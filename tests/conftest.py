import jax
import pytest


@pytest.fixture
def x64():
    """Float64 for tests of traceable functions. Host functions must work without it."""
    with jax.enable_x64(True):
        yield
