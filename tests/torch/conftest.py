import pytest


@pytest.fixture
def seeded_torch(jax_defaults):
    pytest.importorskip("torch").manual_seed(0)
