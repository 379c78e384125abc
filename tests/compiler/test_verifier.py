import pytest

from quatjax._compiler.ir import Listing, Tape
from quatjax._compiler.operations import Op
from quatjax._compiler.verifier import CompilerError


def square():
    tape = Tape(4)
    x = tape.input()
    return Listing(tape, [x * x])


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda x, dx: (x < 0) + 1, r"`add` takes \(number, number\), and got \(boolean"),
        (lambda x, dx: x.select(1, 2), "`select` takes"),
        (lambda x, dx: x.to(Op.SQRT, x), "`sqrt` takes"),
        (lambda x, dx: x < 0, "an output of a listing is no number"),
        (lambda x, dx: dx * dx, "`mul` is not linear"),
        (lambda x, dx: x / dx, "`div` is not linear"),
        (lambda x, dx: dx.to(Op.SIN), "`sin` is not linear"),
        (lambda x, dx: x.tape.call(square(), [dx])[0], "`call` is not linear"),
        (lambda x, dx: x.tape.call(square(), [x, x])[0], "`call` takes"),
        (
            lambda x, dx: x.tape.node(
                Op.RESULT, x.tape.call(square(), [x])[0].arguments, 1
            ),
            "not exist",
        ),
        (lambda x, dx: x + Tape(4).input(), "`input` is not among"),
    ],
)
def test_a_malformed_listing_is_refused(output, message):
    tape = Tape(4)
    node = output(tape.input(), tape.input(Op.TANGENT))
    with pytest.raises(CompilerError, match=message):
        Listing(tape, [node])
