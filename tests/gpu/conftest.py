"""Each test here runs on a GPU under `pytest -m gpu`, and on the CPU in the long tier."""

import jax
import pytest

# The packages there are not the ones that we chose, and may warn.
OUR_WARNINGS_FAIL = pytest.mark.filterwarnings("default", "error:quatjax")
ON_A_GPU = pytest.param("cuda", marks=[pytest.mark.gpu, OUR_WARNINGS_FAIL])


def _torch_device(name):
    torch = pytest.importorskip("torch")
    if name == "cuda" and not (torch.version.cuda and torch.cuda.is_available()):
        pytest.skip("PyTorch finds no NVIDIA GPU")
    from quatjax._backends.torch.fusion.cuda.first_use import failures

    failures.clear()
    torch.manual_seed(0)
    yield torch.device(name)
    assert not failures, "a kernel could not be used, and operators took its place"


@pytest.fixture(params=[ON_A_GPU, "cpu"])
def device(request):
    """PyTorch's."""
    yield from _torch_device(request.param)


@pytest.fixture(params=[ON_A_GPU])
def cuda(request):
    """PyTorch's, for what the CPU does not have."""
    yield from _torch_device(request.param)


@pytest.fixture
def jax_device_named():
    def found(name):
        try:
            return jax.devices(name)[0]
        except RuntimeError:
            pytest.skip("JAX finds no NVIDIA GPU, or this run is not `pytest -m gpu`")

    return found


@pytest.fixture(params=[ON_A_GPU, "cpu"])
def jax_device(request, jax_device_named):
    """It is the default one during the test."""
    with jax.default_device(found := jax_device_named(request.param)):
        yield found
