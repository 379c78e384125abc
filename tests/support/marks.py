"""Marks that tests in many files share. `pyproject.toml` says what each means."""

import pytest

with_jax_defaults = pytest.mark.usefixtures("jax_defaults")


def slow(*values):
    """One case of a parametrized test, which `make test` leaves to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def long(*values):
    """One case of a parametrized test, which CI leaves to the long tier."""
    return pytest.param(*values, marks=pytest.mark.long)


def sweep(argument, values, sample, *, slow=(), rest="long"):
    """Parametrize over all `values`, which the lists name by their `str`.

    The sample runs in the test's own tier, and the others in the tier that they are given.
    """
    tiers = dict.fromkeys(slow, "slow") | dict.fromkeys(sample)
    assert tiers.keys() <= set(map(str, values)), tiers.keys() - set(map(str, values))

    def marked(value):
        tier = tiers.get(str(value), rest)
        return pytest.param(value, marks=[getattr(pytest.mark, tier)] if tier else [])

    return pytest.mark.parametrize(
        argument, list(map(marked, values)), ids=str, scope="class"
    )


def hard_case(test):
    """An input that breaks other libraries, run with JAX and XLA as users get them."""
    return pytest.mark.default_compiler(with_jax_defaults(test))


def in_both_precisions(test):
    dtypes = pytest.mark.parametrize("dtype", ["float32", long("float64")])
    return pytest.mark.default_compiler(dtypes(test))


def on_each_path(dtype):
    """The fixture `on`, in one type. In float32, where rounding shows, CI has JAX too."""
    later = slow if dtype == "float32" else long
    choices = [later(("jax", dtype)), ("torch", dtype), ("plain torch", dtype)]
    return pytest.mark.parametrize("on", choices, indirect=True, ids=" ".join)
