"""The manual's times are medians that `benchmarks/repeated.py` takes."""

import pytest
from repeated import medians


def test_each_figure_is_the_median_of_its_own_three():
    runs = "| se3.exp | 9 | 2e-07 |", "| se3.exp | 10 | 0.5 |", "| se3.exp | 100 | 1e-09 |"
    assert medians(runs) == "| se3.exp | 10 | 2e-07 |"


def test_rows_that_name_different_things_are_not_mixed():
    runs = "se2.exp 1", "se3.exp 2", "se3.exp 3"
    assert medians(runs).splitlines() == list(runs)


def test_runs_of_different_lengths_are_refused():
    with pytest.raises(SystemExit, match="count of lines"):
        medians(["1", "1", "1\n2"])
