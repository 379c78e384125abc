"""The operations of a listing. Each works on single numbers or booleans."""

import enum


class Op(enum.StrEnum):
    # With no arguments. A node's `detail` says which input, or holds the number as text.
    INPUT = enum.auto()
    CONSTANT = enum.auto()
    TANGENT = enum.auto()
    """An input in which the listing is linear."""
    ZERO = enum.auto()
    """No change. Unlike the constant 0, it stays zero when multiplied by NaN."""

    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    NEG = enum.auto()
    ABS = enum.auto()
    SQRT = enum.auto()
    FLOOR = enum.auto()
    RINT = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    MULTIPLY_ADD = enum.auto()
    POWER_OF_TWO = enum.auto()
    """2ᵏ for a whole k, if that is a normal float."""
    EXPONENT = enum.auto()
    """⌊log₂ x⌋ for a positive normal float."""

    LT = enum.auto()
    LE = enum.auto()
    EQ = enum.auto()
    NE = enum.auto()
    AND = enum.auto()
    OR = enum.auto()
    NOT = enum.auto()
    SELECT = enum.auto()

    REPEAT = enum.auto()
    """A loop, whose `detail` is a `Repeat`. Its results are the last carries."""
    CALL = enum.auto()
    """Of the listing that is its `detail`."""
    RESULT = enum.auto()
    """One result of a `REPEAT` or a `CALL`. Its `detail` says which."""

    # These are whole until the derivatives are taken.
    STOP_GRADIENT = enum.auto()
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    TANH = enum.auto()
    ARCTAN2 = enum.auto()


class Kind(enum.StrEnum):
    NUMBER = enum.auto()
    BOOLEAN = enum.auto()
    RESULTS = enum.auto()


_COMPARISONS = Op.LT, Op.LE, Op.EQ, Op.NE
_BINARY = Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MAXIMUM, Op.MINIMUM, Op.ARCTAN2, *_COMPARISONS

GIVES: dict[Op, Kind] = {
    **dict.fromkeys(Op, Kind.NUMBER),
    **dict.fromkeys((*_COMPARISONS, Op.AND, Op.OR, Op.NOT), Kind.BOOLEAN),
    **dict.fromkeys((Op.REPEAT, Op.CALL), Kind.RESULTS),
}
TAKES: dict[Op, tuple[Kind, ...]] = {
    **dict.fromkeys(Op, (Kind.NUMBER,)),
    **dict.fromkeys((Op.INPUT, Op.CONSTANT, Op.TANGENT, Op.ZERO), ()),
    **dict.fromkeys(_BINARY, (Kind.NUMBER,) * 2),
    **dict.fromkeys((Op.AND, Op.OR), (Kind.BOOLEAN,) * 2),
    Op.NOT: (Kind.BOOLEAN,),
    Op.MULTIPLY_ADD: (Kind.NUMBER,) * 3,
    Op.SELECT: (Kind.BOOLEAN, Kind.NUMBER, Kind.NUMBER),
    Op.RESULT: (Kind.RESULTS,),
}
"""`REPEAT` and `CALL` take as many numbers as their `detail` asks for."""
