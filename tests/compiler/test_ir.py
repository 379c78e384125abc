import pytest

from quatjax._compiler.ir import Listing, Tape, UnfusableError


def listing(function, itemsize=4):
    tape = Tape(itemsize)
    return Listing(tape, [function(tape.input(), tape.input())])


def test_listings_are_equal_if_they_compute_the_same():
    one = listing(lambda a, b: a * b + 0.0)
    assert one == listing(lambda x, y: (x - y, x * y * 1)[1] + 0)
    others = [
        listing(lambda a, b: a * b + -0.0),
        listing(lambda a, b: a * a + 0.0),
        listing(lambda a, b: a / b + 0.0),
        listing(lambda a, b: a * b + 0.0, 8),
    ]
    assert len({one, *others}) == 5


def test_a_tape_stops_at_its_limit():
    x = Tape(4, most_nodes=10).input()
    for _ in range(10):
        x = x * x
    with pytest.raises(UnfusableError, match="over 10 operations"):
        x * x
