import inspect
import re

import jax
import pytest

from quatjax._backends.jax import barriers, masking, primitives
from quatjax._backends.jax.internals import FOR_PRIMITIVES

from processes import run


@pytest.mark.slow
def test_a_missing_name_is_an_import_error_with_the_versions():
    result = run(
        "from jax.interpreters import ad; del ad.primitive_transposes\n"
        "import quatjax; quatjax.from_rotvec([0, 0, 1])"
    )
    wanted = (
        rf"ImportError: .*ad\.primitive_transposes.* JAX {jax.__version__} .* 0\.8\.0 to"
    )
    assert re.match(wanted, result.stderr.splitlines()[-1])


def test_every_name_that_the_primitives_use_is_checked():
    source = "".join(map(inspect.getsource, (barriers, masking, primitives)))
    used = set(re.findall(r"\b(ad|batching|mlir)\.(\w+)", source))
    assert used
    for module, name in used:
        assert name in FOR_PRIMITIVES[f"jax.interpreters.{module}"].split()
