import pytest

from quatjax.io._dialects import CLOCKS, DIALECTS, clock_of, dialect_of
from quatjax.io._sample import Sample
from quatjax.io._text import Block

from layouts import WXYZ, XYZW, csv, rows

BY_DIALECT = {
    "TUM with a covariance": (rows("{s} " + XYZW + " 1 0 0 0 1 0 0 0 1"), 0),
    "a whole state, in seconds": (rows("{s} " + WXYZ + " 0.1" * 9), 0),
    "VINS, in seconds": (csv("{s} " + WXYZ + " 1 2 3"), 0),
    "TUM, OpenVINS": (rows("{s} " + XYZW + " 1 2 3"), 0),
    "EuRoC's ground truth": (rows("{ns:.18e} " + WXYZ + " 0.1" * 9), 9),
    "EuRoC, VINS": (csv("{ns} " + WXYZ), 9),
    "ORB-SLAM3": (rows("{ns}.000000 " + XYZW), 9),
    None: (rows("{ns} " + XYZW), 9),
}
BY_CLOCK = [
    ("Unix nanoseconds", "1500000000000000000", None),
    ("EuRoC's nanoseconds, from any start", "0 1000000 2000000", "wxyz"),
    ("other nanoseconds, from any start", "0.0 50000000.0 100000000.0", None),
    ("seconds", "0.0 50000000.0 100000000.0", "xyzw"),
    ("seconds", "1500000000 1500000001", None),
    (None, "0 1000000 2000000", None),
    (None, "1500000000000000 1500000001000000", "wxyz"),
    (None, "1500000000000 1500000000033", None),
]


def sample_of(text):
    return Sample("run.txt", Block(1, text.splitlines()))


def test_each_has_a_case():
    assert {x.name for x in DIALECTS} == set(BY_DIALECT) - {None}
    assert {x.name for x in CLOCKS} == {name for name, *_ in BY_CLOCK} - {None}


@pytest.mark.parametrize("name", BY_DIALECT)
def test_rows_are_recognised(name):
    text, unit = BY_DIALECT[name]
    assert getattr(dialect_of(sample_of(text), unit), "name", None) == name


@pytest.mark.parametrize(("name", "stamps", "order"), BY_CLOCK)
def test_stamps_are_recognised(name, stamps, order):
    sample = sample_of("\n".join(f"{x} 1 2 3 0 0 0 1" for x in stamps.split()))
    assert getattr(clock_of(sample.stamps(0), order), "name", None) == name
