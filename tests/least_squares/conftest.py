import jax
import pytest

from scenes import Scene


@pytest.fixture(scope="session")
def scene():
    return Scene()


@pytest.fixture(scope="session")
def jacobian(scene):
    return jax.jit(jax.jacfwd(scene.residuals))
