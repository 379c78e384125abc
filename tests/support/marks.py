"""Marks that tests in many files share."""

import pytest

with_jax_defaults = pytest.mark.usefixtures("jax_defaults")


def hard_case(test):
    """An input that breaks other libraries, run with JAX and XLA as users get them."""
    return pytest.mark.rounding(with_jax_defaults(test))


def in_both_precisions(test):
    dtypes = ["float32", pytest.param("float64", marks=pytest.mark.slow)]
    return pytest.mark.rounding(pytest.mark.parametrize("dtype", dtypes)(test))


def on_each_path(dtype):
    """The fixture `on`, in one float type."""
    choices = [(path, dtype) for path in ("jax", "torch", "plain torch")]
    return pytest.mark.parametrize("on", choices, indirect=True, ids=" ".join)
