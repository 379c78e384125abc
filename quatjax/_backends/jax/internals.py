"""The names in JAX that our primitives need, and that JAX does not promise to keep."""

import importlib

import jax

_TESTED = "0.8.0 to 0.12.2"
FOR_PRIMITIVES = {
    "jax.core": "Tracer",
    "jax.custom_derivatives": "SymbolicZero",
    "jax.extend.core": "Primitive",
    "jax.extend.mlir.ir": "Block BoolAttr",
    "jax.interpreters.ad": """Zero defjvp deflinear2 instantiate_zeros is_undefined_primal
        primitive_jvps primitive_transposes""",
    "jax.interpreters.batching": "fancy_primitive_batchers",
    "jax.interpreters.mlir": "lower_fun register_lowering",
}


def require_names(module: str, names: str) -> None:
    for name in names.split():
        try:
            getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"quatjax needs {module}.{name}, which JAX {jax.__version__} does not "
                f"have. Install a JAX from {_TESTED}, or a newer quatjax"
            ) from error
