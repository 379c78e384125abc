import pytest

from processes import run


def test_import_is_light_and_changes_nothing():
    result = run(
        """
import sys, jax
settings = dict(jax.config.values)
import quatjax
assert not {"torch", "matplotlib", "equinox", "optax", "scipy.sparse"} & set(sys.modules)
quatjax.check, quatjax.io, quatjax.nn, quatjax.optim, quatjax.posegraph
assert settings == jax.config.values
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("module", "package"), [("torch", "torch"), ("plot", "matplotlib")]
)
def test_a_missing_extra_is_named(module, package):
    result = run(f"import sys, quatjax; sys.modules['{package}'] = None; quatjax.{module}")
    assert f"quatjax[{module}]" in result.stderr
