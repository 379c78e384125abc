import jax.numpy as jnp
import numpy as np
import pytest


@pytest.fixture(params=["numpy", "jax", "torch"])
def xp(request):
    modules = {"numpy": np, "jax": jnp}
    return modules.get(request.param) or pytest.importorskip("torch")


@pytest.fixture
def array(xp):
    return lambda x: xp.asarray(np.array(x, float))
