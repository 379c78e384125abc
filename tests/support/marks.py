"""Marks that tests in many files share. `pyproject.toml` says what each means."""

import pytest

with_jax_defaults = pytest.mark.usefixtures("jax_defaults")


def slow(*values):
    """One case of a parametrized test, which `make test` leaves to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def long(*values):
    """One case of a parametrized test, which CI leaves to the long tier."""
    return pytest.param(*values, marks=pytest.mark.long)


def sweep(argument, values, sample, rest=long):
    """Parametrize over all `values`. Those whose `str` is not in `sample` run later."""
    assert set(sample) <= set(map(str, values)), set(sample) - set(map(str, values))
    cases = [x if str(x) in sample else rest(x) for x in values]
    return pytest.mark.parametrize(argument, cases, ids=str, scope="class")


def hard_case(test):
    """An input that breaks other libraries, run with JAX and XLA as users get them."""
    return pytest.mark.default_compiler(with_jax_defaults(test))


def in_both_precisions(test):
    dtypes = pytest.mark.parametrize("dtype", ["float32", long("float64")])
    return pytest.mark.default_compiler(dtypes(test))


def on_each_path(dtype):
    """The fixture `on`, in one float type."""
    choices = [slow(("jax", dtype)), ("torch", dtype), ("plain torch", dtype)]
    return pytest.mark.parametrize("on", choices, indirect=True, ids=" ".join)
