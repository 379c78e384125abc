import jax.numpy as jnp
import pytest

from quatjax.distributions import fisher, igso3

from concentrations import KEY


def test_samplers_name_a_bad_argument():
    with pytest.raises(ValueError, match=r"fisher\.sample: `matrix`"):
        fisher.sample(KEY, jnp.zeros(9))
    with pytest.raises(ValueError, match=r"igso3\.sample: .*`sigma`"):
        igso3.sample(KEY, jnp.ones((2, 4)), jnp.ones(3))
