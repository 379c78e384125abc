"""What importing the package does, and does not do."""

import subprocess
import sys
from pathlib import Path

import pytest


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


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


def test_released_results_and_functions_unpickle():
    file = Path(__file__).parent / "released" / "results.pickle"
    result = run(
        f"""
import pickle, pathlib
alignment, axes, *functions = pickle.loads(pathlib.Path({str(file)!r}).read_bytes())
import quatjax as qj
assert type(alignment) is qj.Alignment and alignment.pose.tolist() == list(range(7))
assert type(axes) is qj.stats.PrincipalGeodesics and axes.variances.tolist() == [1, 1, 1]
assert functions == [qj.align_points, qj.nearest_symmetric]
"""
    )
    assert result.returncode == 0, result.stderr
