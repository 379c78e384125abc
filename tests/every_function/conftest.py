import pytest

# In these two tests, these functions take several times as long to compile as the others.
LONG_CASES = {
    "test_sharded_derivatives_match_finite_differences": (
        "align",
        "stats.",
        "fisher.",
        "sim3.",
    ),
    "test_forward_to_third_order_and_reverse": ("sim3.",),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        test, _, case = item.name.partition("[")
        if any(name in case for name in LONG_CASES.get(test, ())):
            item.add_marker(pytest.mark.slow)
