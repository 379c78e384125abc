import jax
import jax.numpy as jnp
import pytest

import quatjax as qj
from quatjax import check

from faults import V, sine_with_rule
from marks import with_jax_defaults


@with_jax_defaults
@pytest.mark.long
def test_pytrees_with_groups_and_static_parts():
    def function(params, count):
        moved = params["pose"].apply(params["turn"].apply(V))
        return {
            "y": sine_with_rule(params["slope"])(moved) * params["gain"] ** count,
            "n": count,
        }

    params = {
        "turn": qj.Rotation(qj.identity()),
        "pose": qj.Pose(qj.se3.identity()),
        "gain": 1.5,
    }
    assert check.gradients(function, params | {"slope": jnp.cos}, 2, order=1).ok
    assert "result['y']" in str(
        check.gradients(function, params | {"slope": jnp.sin}, 2, order=1)
    )
    assert not jax.config.jax_enable_x64
    with pytest.raises(TypeError, match="must hold real floats"):
        check.gradients(jnp.sin, 1)
    with pytest.raises(ValueError, match=r"check\.sweep: `kind`"):
        check.sweep(jnp.sin, "euler")
