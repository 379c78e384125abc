"""All tests run with JAX at its strictest, in 64-bit mode, on four CPU devices.

Only `pytest -m gpu` lets JAX see a GPU. It needs little but pytest and the package.
"""

import atexit
import contextlib
import gc
import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import quatjax

from frameworks import Library
from marks import long

GPU_TESTS = Path(__file__).parent / "gpu"

gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
atexit.register(gc.unfreeze)  # or a CUDA build of PyTorch reports frozen objects as leaks
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
pytest.register_assert_rewrite("rules")
_tests_run = itertools.count()


def _is_for_a_gpu(config):
    words = config.option.markexpr.split()
    return words[:1] == ["gpu"] and "or" not in words


def _configure_for_a_gpu(config):
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs some
    config.addinivalue_line("filterwarnings", "default")  # for what the tests import


def _configure_for_the_cpu():
    from hypothesis import HealthCheck, settings

    os.environ["JAX_PLATFORMS"] = "cpu"  # for the processes that tests start
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)

    # Nearly all of the suite's time is compilation, which these settings make much quicker.
    # The Makefile runs the tests marked `default_compiler` without them.
    if not os.environ.get("QUATJAX_DEFAULT_COMPILER"):
        flags = ["--xla_cpu_parallel_codegen_split_count=1"]
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        if jax.__version_info__[:3] == (0, 12, 1):  # a flag that XLA does not know is fatal
            flags.append("--xla_cpu_use_new_xtile_lowering=false")
        os.environ["XLA_FLAGS"] = " ".join(
            [os.environ.get("XLA_FLAGS", ""), *flags]
        ).strip()
        jax.config.update("jax_disable_most_optimizations", True)

    # Compiled programs are kept, for the other workers and for the next run.
    jax.config.update(
        "jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".xla_cache")
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    settings.register_profile(
        "quatjax",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=50,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("quatjax")


def pytest_configure(config):
    if _is_for_a_gpu(config):
        _configure_for_a_gpu(config)
    else:
        _configure_for_the_cpu()


def pytest_ignore_collect(collection_path, config):
    """The other files import packages that a machine with a GPU may lack."""
    is_elsewhere = not collection_path.is_relative_to(GPU_TESTS)
    return True if _is_for_a_gpu(config) and is_elsewhere else None


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def jax_defaults():
    """JAX as users get it: 32-bit, with NumPy's promotion."""
    jax.config.update("jax_enable_x64", False)  # a context would miss XLA's own threads
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def data(request):
    """The folder of third-party recordings, which the project may not ship."""
    assert request.node.get_closest_marker("long"), "real data belongs in the long tier"
    if not os.environ.get("QUATJAX_DATA"):
        pytest.skip("QUATJAX_DATA names no folder of third-party recordings")
    return Path(os.environ["QUATJAX_DATA"])


@pytest.fixture(autouse=True)
def _release_compiled_programs():
    """Each one holds memory mappings, of which Linux allows a process 65,530.

    What a test leaves in JAX's caches is frozen, or each collection would walk it all.
    """
    yield
    mappings = Path("/proc/self/maps")
    if (
        mappings.exists()
        and next(_tests_run) % 8 == 0
        and mappings.read_bytes().count(b"\n") > 30_000
    ):
        gc.unfreeze()
        jax.clear_caches()
    gc.collect()
    gc.freeze()


@pytest.fixture(
    params=[
        long(("jax", "float32")),
        long(("jax", "float64")),
        *itertools.product(("torch", "plain torch"), ("float32", "float64")),
    ],
    ids=" ".join,
)
def on(request):
    """The library on each path. JAX takes the longest to compile the same mathematics."""
    framework, dtype = request.param
    library = Library(framework.removeprefix("plain "), dtype)
    is_plain = framework == "plain torch"
    with quatjax.torch.fusion(False) if is_plain else contextlib.nullcontext():
        yield library


@pytest.fixture(params=["fused", "plain"])
def _fused_and_plain(request):
    with quatjax.torch.fusion(request.param == "fused"):
        yield


@pytest.fixture(scope="session")
def scene():
    from scenes import Scene

    return Scene()


@pytest.fixture(scope="session")
def jacobian(scene):
    return jax.jit(jax.jacfwd(scene.residuals))
